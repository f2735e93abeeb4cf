import { JoseKey } from '@atproto/jwk-jose'
import { calculateJwkThumbprint } from 'jose'
import * as oauth from 'oauth4webapi'
import t from 'tap'
import { build, PUBLIC_URL } from '../../helpers/build.js'

// The package does not export the wrapper that its sessions fetch with.
const { dpopFetchWrapper } = await import(
  new URL('fetch-dpop.js', import.meta.resolve('@atproto/oauth-client'))
)

const CREATE = `${PUBLIC_URL}/xrpc/social.coves.community.create`

/** Stands in for a TLS proxy: clients name the public URL, and the server is reached by http. */
function proxyTo(server, statuses) {
  return async (...args) => {
    const request = new Request(...args)
    const { method, headers } = request
    const body = await request.text()
    const response = await fetch(request.url.replace(PUBLIC_URL, server.url), {
      method,
      headers,
      body,
    })
    statuses.push(response.status)
    return Object.defineProperty(response, 'url', { value: request.url })
  }
}

t.test('oauth4webapi learns the nonce from the challenge', async (t) => {
  const { server, alice } = await build(t)
  const DPoP = oauth.DPoP({}, await oauth.generateKeyPair('ES256'))
  const token = alice.oauth({ cnf: { jkt: await DPoP.calculateThumbprint() } })
  const statuses = []
  const options = { DPoP, [oauth.customFetch]: proxyTo(server, statuses) }
  const create = (name) =>
    oauth.protectedResourceRequest(
      token,
      'POST',
      new URL(CREATE),
      undefined,
      JSON.stringify({ name }),
      options,
    )

  // The library keeps the nonce, and leaves the second call to its user.
  await create('one').catch((error) =>
    oauth.isDPoPNonceError(error) ? create('one') : t.error(error),
  )
  await create('two')
  t.strictSame(statuses, [401, 200, 200])
})

for (const alg of ['ES256', 'ES256K']) {
  t.test(`@atproto/oauth-client retries by itself, with ${alg}`, async (t) => {
    const { server, alice } = await build(t)
    const key = await JoseKey.generate([alg])
    const token = alice.oauth({ cnf: { jkt: await calculateJwkThumbprint(key.bareJwk) } })
    const statuses = []
    const dpopFetch = dpopFetchWrapper({
      key,
      supportedAlgs: [alg],
      nonces: new Map(),
      isAuthServer: false,
      fetch: proxyTo(server, statuses),
    })
    for (const name of ['one', 'two']) {
      const headers = { authorization: `DPoP ${token}` }
      await dpopFetch(CREATE, { method: 'POST', headers, body: JSON.stringify({ name }) })
    }
    t.strictSame(statuses, [401, 200, 200])
  })
}
