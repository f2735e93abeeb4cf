import { hash, randomBytes, randomUUID } from 'node:crypto'
import { base58btc } from 'multiformats/bases/base58'
import secp256k1 from 'secp256k1'
import { encode, Key, now } from '../helpers/keys.js'
import { httpRequest } from './load.js'

export const CONNECTIONS = 64
export const COMMUNITIES = 16
export const PUBLIC_URL = 'https://api.coves.test'

const GET_SESSION = 'social.coves.auth.getSession'
const PATH = `/xrpc/${GET_SESSION}`

/** Signs with libsecp256k1: node:crypto would take longer to mint a round than to serve it. */
class FastKey {
  #secret = randomBytes(32)
  multikey = base58btc.encode(Uint8Array.of(0xe7, 0x01, ...secp256k1.publicKeyCreate(this.#secret)))

  jwt(header, claims) {
    const data = `${encode({ ...header, alg: 'ES256K' })}.${encode(claims)}`
    const { signature } = secp256k1.ecdsaSign(hash('sha256', data, 'buffer'), this.#secret)
    return `${data}.${Buffer.from(signature).toString('base64url')}`
  }
}

export function population(network, size) {
  return Array.from({ length: size }, () => network.user({ key: new FastKey() }))
}

export const bearer = (token) => ({ authorization: `Bearer ${token}` })
export const accessToken = (user, claims, header) =>
  user.oauth({ client_id: 'https://app.test', ...claims }, header)

/** A workload is a function of a server that returns the maker of that round's nth request. */
export function freshServiceTokens(users) {
  let turn = 0
  return () => () => {
    // A prime stride visits every user, in an order that no cache can follow.
    const user = users[(turn++ * 7919) % users.length]
    // A round's tokens are made before it starts, and the longest round outlasts the usual minute.
    // atcute refuses more than five.
    return httpRequest(PATH, bearer(user.service(GET_SESSION, { exp: now() + 240 })))
  }
}

export function reusedOAuthTokens(users, header) {
  const requests = users.map((user) => httpRequest(PATH, bearer(accessToken(user, {}, header))))
  return () => (n) => requests[n % requests.length]
}

export function freshProofs(users) {
  const holders = users.map((user) => {
    const key = new Key()
    return { key, token: accessToken(user, { cnf: { jkt: key.thumbprint } }) }
  })
  return async ({ url }) => {
    const nonce = (await fetch(url + PATH, { headers: { dpop: 'none' } })).headers.get('dpop-nonce')
    return (n) => {
      const { key, token } = holders[n % holders.length]
      const dpop = key.proof(token, {
        htm: 'GET',
        htu: PUBLIC_URL + PATH,
        nonce: nonce ?? randomUUID(),
      })
      return httpRequest(PATH, { authorization: `DPoP ${token}`, dpop })
    }
  }
}

/** Each connection subscribes a user of its own, then unsubscribes them: every request writes. */
export function subscriptions(users) {
  return () => (n) => {
    const step = Math.floor(n / CONNECTIONS)
    const pair = Math.floor(step / 2) * CONNECTIONS + (n % CONNECTIONS)
    const nsid = `social.coves.community.${step % 2 ? 'unsubscribe' : 'subscribe'}`
    const body = JSON.stringify({ community: `!bench${pair % COMMUNITIES}@coves.test` })
    return httpRequest(`/xrpc/${nsid}`, bearer(users[pair % users.length].service(nsid)), body)
  }
}

/** Every check is on, and so are the rate limits, but too high to refuse anything. */
export function settings(network) {
  return {
    APPVIEW_PUBLIC_URL: PUBLIC_URL,
    INSTANCE_DID: network.audience,
    INSTANCE_DOMAIN: 'coves.test',
    PLC_DIRECTORY_URL: network.plc.url,
    AUTH_ALLOW_PRIVATE_NETWORK: 'true',
    RATE_LIMIT_READS: 1e9,
    RATE_LIMIT_WRITES: 1e9,
    RATE_LIMIT_CREATES: 1e9,
    LOG_LEVEL: 'warn',
  }
}
