import { randomBytes, randomInt, randomUUID } from 'node:crypto'
import { encode, Key, now } from './keys.js'
import { Site, status } from './loopback.js'

export function randomDid() {
  const letters = Array.from(
    { length: 24 },
    () => 'abcdefghijklmnopqrstuvwxyz234567'[randomInt(32)],
  )
  return `did:plc:${letters.join('')}`
}

function didDocument(did, key, pdsUrl) {
  return {
    id: did,
    verificationMethod: [
      { id: `${did}#atproto`, type: 'Multikey', controller: did, publicKeyMultibase: key.multikey },
    ],
    service: [{ id: '#atproto_pds', type: 'AtprotoPersonalDataServer', serviceEndpoint: pdsUrl }],
  }
}

/** A PDS that is its own OAuth issuer, and publishes its keys. */
export class Pds extends Site {
  keys = [new Key()]
  /** Session token → what getSession says. */
  sessions = new Map()
  /** at:// URI → record. */
  records = new Map()

  async start(t) {
    const { url, records, routes, sessions } = await super.start(t)
    const signedIn = (handle) => (request, response) => {
      const session = sessions.get(request.headers.authorization?.slice('Bearer '.length))
      if (!session) return status(400, { error: 'InvalidToken' })(request, response)
      const { repo, collection, rkey, record } = JSON.parse(request.body.toString() || '{}')
      return handle({ session, record, uri: `at://${repo}/${collection}/${rkey}` })
    }
    routes
      .set('/.well-known/oauth-protected-resource', { resource: url, authorization_servers: [url] })
      .set('/.well-known/oauth-authorization-server', { issuer: url, jwks_uri: `${url}/jwks` })
      .set('/jwks', () => ({ keys: this.keys.map(({ jwk, kid }) => ({ ...jwk, kid })) }))
      .set(
        '/xrpc/com.atproto.server.getSession',
        signedIn(({ session }) => session),
      )
      .set(
        '/xrpc/com.atproto.repo.putRecord',
        signedIn(({ uri, record }) => records.set(uri, record) && { uri }),
      )
      .set(
        '/xrpc/com.atproto.repo.deleteRecord',
        signedIn(({ uri }) => ({ deleted: records.delete(uri) })),
      )
    return this
  }
}

/** Each method makes a token that passes. `claims` and `header` change it. */
export class User {
  constructor(network, { did = randomDid(), pds = network.pds, key = new Key('ES256K') }) {
    Object.assign(this, { network, did, pds, key })
  }

  get document() {
    return didDocument(this.did, this.key, this.pds.url)
  }

  service(lxm, claims, header) {
    const { audience: aud } = this.network
    const valid = { iss: this.did, aud, lxm, jti: randomUUID(), iat: now(), exp: now() + 60 }
    return this.key.jwt({ typ: 'JWT', ...header }, { ...valid, ...claims })
  }

  oauth(claims, header, key = this.pds.keys[0]) {
    const valid = {
      iss: this.pds.url,
      sub: this.did,
      aud: this.network.audience,
      scope: 'atproto transition:generic',
      jti: randomUUID(),
      iat: now(),
      exp: now() + 900,
    }
    return key.jwt({ typ: 'at+jwt', kid: key.kid, ...header }, { ...valid, ...claims })
  }

  session(claims, header) {
    const valid = { scope: 'com.atproto.access', sub: this.did, iat: now(), exp: now() + 7200 }
    const parts = [
      encode({ typ: 'at+jwt', alg: 'HS256', ...header }),
      encode({ ...valid, ...claims }),
    ]
    const token = `${parts.join('.')}.${randomBytes(32).toString('base64url')}`
    this.pds.sessions.set(token, { did: this.did, active: true })
    return token
  }
}

/** A small atproto network on loopback: a PLC directory, a PDS and their users. */
export class Network {
  /** The AppView's DID. It is new each time, which also keeps tests' Redis keys apart. */
  audience = `did:web:${randomBytes(6).toString('hex')}.coves.test`

  async start(t) {
    this.plc = await new Site().start(t)
    this.pds = await new Pds().start(t)
    return this
  }

  /** The directory shows the user's key and PDS of the moment, so a test may change either. */
  user(options = {}) {
    const user = new User(this, options)
    this.plc.routes.set(`/${user.did}`, () => user.document)
    return user
  }
}
