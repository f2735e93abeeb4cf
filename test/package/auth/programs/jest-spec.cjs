const { createAuth } = require('coves-auth/core')
const { startTestNetwork } = require('coves-auth/testing')

test('the guard judges each kind of token', async () => {
  const [did, nsid] = ['did:web:a.test', 'com.example.ping']
  const network = await startTestNetwork()
  const guard = createAuth({ did, plcUrl: network.plcUrl })
  const alice = network.user('alice')
  const outcomes = []
  for (const token of [
    alice.serviceToken({ aud: did, lxm: nsid }),
    alice.oauthToken({ scope: `atproto rpc:${nsid}?aud=*` }),
    alice.sessionToken(),
    alice.oauthToken({ exp: 1 }),
  ]) {
    const result = await guard.verifyToken(token, { nsid })
    outcomes.push(result.auth?.kind ?? result.reason)
  }
  await Promise.all([guard.close(), network.close()])
  expect(outcomes).toEqual(['service', 'oauth', 'session', 'expired'])
})
