import t from 'tap'
import { Holder } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { GET_SESSION } from '../helpers/client.js'
import { freePort } from '../helpers/loopback.js'

t.test('each request logs one line with its id, caller and reason, and no secret', async (t) => {
  const { server, alice } = await build(t, { LOG_LEVEL: 'trace' })
  const holder = await new Holder(server, alice).learnNonce()
  const secrets = [alice.session(), alice.oauth({ exp: 1 }), holder.token, holder.proof()]
  const before = server.logs.length

  await server.call('getSession', secrets[0], { access_token: secrets[0] })
  const { headers } = await server.call('getSession', secrets[1])
  await holder.send(secrets[3])

  t.has(server.logs.slice(before), [
    { path: `/xrpc/${GET_SESSION}`, status: 200, did: alice.did, kind: 'session' },
    { reqId: headers['x-request-id'], status: 401, reason: 'expired' },
    { status: 200, kind: 'oauth' },
  ])
  t.equal(server.logs.length, before + 3)
  for (const part of secrets.flatMap((secret) => secret.split('.'))) {
    t.notOk(JSON.stringify(server.logs).includes(part))
  }
})

t.test('metrics are on their own port, with labels that no caller chooses', async (t) => {
  const port = await freePort()
  const { server, app, alice } = await build(t, {
    METRICS_PORT: String(port),
    RATE_LIMIT_READS: '2',
  })
  const scrape = async () => (await fetch(`http://127.0.0.1:${port}/metrics`)).text()
  for (const _call of [1, 2, 3]) await server.call('getSession', alice)
  await server.call('getSession', alice.oauth({ exp: 1 }))
  await server.call('getSession', 'junk')
  await server.send('/xrpc/chosen.by.caller')

  await scrape()
  const text = await scrape()
  for (const line of [
    'coves_auth_total{kind="service",outcome="ok"} 3',
    'coves_auth_total{kind="oauth",outcome="expired"} 1',
    'coves_auth_total{kind="unknown",outcome="malformed_token"} 1',
    'coves_auth_duration_seconds_count{kind="service"} 3',
    `coves_http_request_duration_seconds_count{route="/xrpc/${GET_SESSION}",status="200"} 2`,
    'coves_http_request_duration_seconds_count{route="unknown",status="501"} 1',
    'coves_cache_hits_total{cache="did"} 2',
    'coves_cache_misses_total{cache="did"} 1',
    'coves_cache_entries{cache="did"} 1',
    'coves_outbound_fetches_total{outcome="answered"} 1',
    'coves_rate_limited_total{limit="reads"} 1',
  ]) {
    t.ok(text.includes(`${line}\n`), line)
  }
  t.match(text, /^process_resident_memory_bytes \d+/m)
  t.notMatch(text, /chosen|did:plc/)

  await app.close()
  await t.rejects(scrape())
})
