import { createHash, randomBytes } from 'node:crypto'
import { Agent } from '@atproto/api'
import { JoseKey } from '@atproto/jwk-jose'
import { OAuthClient } from '@atproto/oauth-client'
import * as oauth from 'oauth4webapi'
import { Client } from '../../helpers/client.js'

const REDIRECT = 'http://127.0.0.1/callback'
const HTTP = { [oauth.allowInsecureRequests]: true }

/** A whole OAuth login, as a development client, which has no metadata for the PDS to fetch. */
export async function oauthLogin(t, reference, user, scope) {
  const issuer = new URL(reference.url)
  const discovery = await oauth.discoveryRequest(issuer, { algorithm: 'oauth2', ...HTTP })
  const as = await oauth.processDiscoveryResponse(issuer, discovery)
  const request = { redirect_uri: REDIRECT, scope }
  const client = { client_id: `http://localhost?${new URLSearchParams(request)}` }
  const options = { DPoP: oauth.DPoP(client, await oauth.generateKeyPair('ES256')), ...HTTP }
  const parties = [as, client, oauth.None()]

  const verifier = oauth.generateRandomCodeVerifier()
  const parameters = {
    ...request,
    response_type: 'code',
    code_challenge: await oauth.calculatePKCECodeChallenge(verifier),
    code_challenge_method: 'S256',
  }
  const { request_uri } = await withNonce(async () => {
    const response = await oauth.pushedAuthorizationRequest(...parties, parameters, options)
    return oauth.processPushedAuthorizationResponse(as, client, response)
  })
  const page = `/oauth/authorize?${new URLSearchParams({ ...client, request_uri })}`
  const callback = oauth.validateAuthResponse(as, client, await consent(t, reference, page, user))
  const { access_token: token } = await withNonce(async () => {
    const grant = [callback, REDIRECT, verifier, options]
    const response = await oauth.authorizationCodeGrantRequest(...parties, ...grant)
    return oauth.processAuthorizationCodeResponse(as, client, response)
  })

  const send = (url, { method, headers, body }) =>
    withNonce(() =>
      oauth.protectedResourceRequest(token, method.toUpperCase(), url, headers, body, options),
    )
  const fetchHandler = (path, init) => send(new URL(path, issuer), init)
  return { token, send, agent: new Agent({ did: user.did, fetchHandler }) }
}

/** The same login with the official client. `sessions` is that client's store, by DID. */
export async function officialLogin(t, reference, user, scope) {
  const [states, sessions] = [new Map(), new Map()]
  const storeIn = (map) => ({
    get: async (key) => map.get(key),
    set: async (key, value) => void map.set(key, value),
    del: async (key) => void map.delete(key),
  })
  const client = new OAuthClient({
    clientMetadata: {
      client_id: `http://localhost?${new URLSearchParams({ redirect_uri: REDIRECT, scope })}`,
      redirect_uris: [REDIRECT],
      scope,
      grant_types: ['authorization_code', 'refresh_token'],
      application_type: 'native',
      token_endpoint_auth_method: 'none',
      dpop_bound_access_tokens: true,
    },
    responseMode: 'query',
    allowHttp: true,
    handleResolver: reference.url,
    plcDirectoryUrl: reference.plcUrl,
    stateStore: storeIn(states),
    sessionStore: storeIn(sessions),
    runtimeImplementation: {
      createKey: (algorithms) => JoseKey.generate(algorithms),
      getRandomValues: randomBytes,
      digest: (bytes, { name }) => createHash(name).update(bytes).digest(),
      requestLock: (_name, job) => job(),
    },
  })
  const { pathname, search } = await client.authorize(reference.url, { scope })
  const { searchParams } = await consent(t, reference, pathname + search, user)
  return { sessions, session: (await client.callback(searchParams)).session }
}

function withNonce(call) {
  return call().catch((error) => (oauth.isDPoPNonceError(error) ? call() : Promise.reject(error)))
}

/** What the user's browser does on the PDS's page. Returns the callback's parameters. */
async function consent(t, { url }, page, { did, handle, password }) {
  const browser = new Client(t, url)
  const cookies = new Map()
  async function visit(path, { headers, ...options }) {
    const cookie = [...cookies].map((pair) => pair.join('=')).join('; ')
    const answer = await browser.send(path, { ...options, headers: { ...headers, cookie } })
    if (answer.status !== 200) throw new Error(`${path} answered ${answer.status}`)
    for (const line of answer.headers['set-cookie'] ?? []) cookies.set(...line.split(/[=;]/, 2))
    return answer.body
  }
  const post = (endpoint, input) =>
    visit(`/@atproto/oauth-provider/~api/${endpoint}`, {
      method: 'POST',
      body: JSON.stringify(input),
      headers: {
        'content-type': 'application/json',
        'sec-fetch-mode': 'same-origin',
        'sec-fetch-site': 'same-origin',
        'x-csrf-token': cookies.get('csrf-token'),
        origin: url,
        referer: url + page,
      },
    })

  await visit(page, {
    headers: {
      'sec-fetch-mode': 'navigate',
      'sec-fetch-site': 'none',
      'sec-fetch-dest': 'document',
    },
  })
  await post('sign-in', { locale: 'en', username: handle, password, remember: true })
  return new URL((await post('consent', { did })).url)
}
