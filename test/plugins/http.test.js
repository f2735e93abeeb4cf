import { once } from 'node:events'
import { connect } from 'node:net'
import { text } from 'node:stream/consumers'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { REQUEST_TIMING } from '../../dist/plugins/connections.js'
import { parseJsonWithoutCopyingLongStrings } from '../../dist/plugins/large-json.js'
import { Holder } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { GET_SESSION } from '../helpers/client.js'
import { shorten } from '../helpers/clock.js'
import { recordCodes } from '../helpers/codes.js'
import { freePort } from '../helpers/loopback.js'
import { sized } from '../helpers/size.js'
import t from '../helpers/tap.js'

const CREATE = '/xrpc/social.coves.community.create'
const fail = () => Promise.reject(new Error('secret detail'))
const { server, alice } = await build(
  t,
  {},
  { extend: (app) => void app.get('/fail', { config: { auth: 'none' } }, fail) },
)

function post(body, headers, path = CREATE) {
  const authorization = `Bearer ${alice.oauth()}`
  return server.send(path, { method: 'POST', body, headers: { authorization, ...headers } })
}

async function raw(request, { url } = server) {
  const socket = connect(new URL(url).port, '127.0.0.1')
  await once(socket, 'connect')
  socket.write(request)
  const [head, body] = (await text(socket)).split('\r\n\r\n')
  return { status: Number(head.split(' ')[1]), body: JSON.parse(body) }
}

function isError(t, { status, body }, expected, error, message) {
  t.strictSame([status, Object.keys(body), body.error], [expected, ['error', 'message'], error])
  t.match(body.message, message)
  recordCodes(body)
}

t.test('a JSON body is read as people send it', async (t) => {
  let count = 0
  const json = () => JSON.stringify({ name: `n${count++}`, displayName: 'é' })
  for (const [body, type] of [
    [json()],
    [json(), 'Application/JSON; charset=UTF-8'],
    [json(), 'text/plain;charset=UTF-8'],
    [json(), 'application/x-www-form-urlencoded'],
    [`\ufeff${json()}\r\n`, 'application/json'],
    [Buffer.from(`\ufeff${json()}`, 'utf16le'), 'application/json'],
    [Buffer.from(json(), 'latin1'), 'application/json; charset=iso-8859-1'],
  ]) {
    const { did: community } = (await post(body, type && { 'content-type': type })).body
    t.equal((await server.ok('get', undefined, { community })).displayName, 'é', type)
  }
})

t.test('a body that cannot be read', async (t) => {
  const good = '{"name":"good"}'
  const deep = `{"name":"deep","x":${'['.repeat(32)}${']'.repeat(32)}}`
  isError(t, await post(''), 400, 'InvalidRequest', 'name is required')
  isError(t, await post('name=form'), 400, 'InvalidRequest', 'must be valid JSON')
  isError(t, await post('null'), 400, 'InvalidRequest', 'must be a JSON object')
  isError(t, await post(deep), 400, 'InvalidRequest', 'deeper than 32')
  isError(t, await post(Buffer.from('{"name":"é"}', 'latin1')), 400, 'InvalidRequest', 'UTF-8')
  for (const type of ['application/xml', 'nonsense', 'text/plain; charset=nonsense']) {
    isError(
      t,
      await post(good, { 'content-type': type }),
      415,
      'UnsupportedMediaType',
      'application/json',
    )
  }
  isError(
    t,
    await post(gzipSync(good), { 'content-encoding': 'gzip' }),
    415,
    'UnsupportedMediaType',
    'compressed',
  )
  for (const headers of [{}, { 'transfer-encoding': 'chunked' }]) {
    isError(
      t,
      await post(good.padEnd(18_874_369), headers),
      413,
      'PayloadTooLarge',
      '18874368 bytes',
    )
  }
  const subscribe = '/xrpc/social.coves.community.subscribe'
  isError(t, await post(good.padEnd(65_537), {}, subscribe), 413, 'PayloadTooLarge', '65536 bytes')
  t.equal((await post(good)).status, 200)
})

t.test('wrong verbs and paths', async (t) => {
  const wrongVerb = await server.send(CREATE)
  isError(t, wrongVerb, 405, 'MethodNotAllowed', 'POST')
  t.equal(wrongVerb.headers.allow, 'POST')
  isError(
    t,
    await post('{', {}, '/xrpc/social.coves.community.get?a=b'),
    405,
    'MethodNotAllowed',
    'GET',
  )
  isError(t, await server.send(CREATE, { method: 'PURGE' }), 405, 'MethodNotAllowed', 'POST')
  isError(
    t,
    await post('{', {}, '/xrpc/social.coves.post.create'),
    501,
    'MethodNotImplemented',
    'No such',
  )
  isError(t, await server.send('/metrics'), 404, 'NotFound', 'No such')
  isError(t, await server.send('/xrpc/%zz'), 400, 'InvalidRequest', 'malformed')
})

t.test('a fault of ours shows in the log and not in the answer', async (t) => {
  isError(t, await server.send('/fail'), 500, 'InternalServerError', /^Internal server error$/)
  t.match(server.logs.at(-1), { level: 50, detail: 'secret detail', stack: /http\.test\.js/ })
})

t.test('what the HTTP parser refuses is JSON too', async (t) => {
  isError(t, await raw('NONSENSE\r\n\r\n'), 400, 'InvalidRequest', 'not valid HTTP')
  isError(
    t,
    await raw(`GET / HTTP/1.1\r\nx: ${'x'.repeat(16_384)}\r\n\r\n`),
    431,
    'HeadersTooLarge',
    '16384',
  )
  shorten(t, REQUEST_TIMING, { headersMs: 200, checkEveryMs: 50 })
  const { server: hasty } = await build(t)
  isError(t, await raw('GET / HTTP/1.1\r\nhost: slow', hasty), 408, 'RequestTimeout', '0.2 s')
})

t.test('CORS', async (t) => {
  const origin = 'https://app.test'
  const asked = 'authorization,dpop,content-type'
  const preflight = await server.send(CREATE, {
    method: 'OPTIONS',
    headers: {
      origin,
      'access-control-request-method': 'POST',
      'access-control-request-headers': asked,
    },
  })
  t.equal(preflight.status, 204)
  t.match(preflight.headers, {
    'access-control-allow-headers': asked,
    'access-control-allow-methods': 'POST',
  })

  for (const path of ['/', '/xrpc/social.coves.auth.getSession', '/xrpc/unknown']) {
    const { headers } = await server.send(path, { headers: { origin } })
    t.equal(headers['access-control-allow-origin'], '*')
    t.match(
      headers['access-control-expose-headers'],
      /WWW-Authenticate, DPoP-Nonce, Retry-After, RateLimit-Limit.*Auth-Reason, ETag/,
    )
  }
})

const LONG = 'A'.repeat(1024 * 1024)

t.test('a large text reads as JSON.parse reads it', async (t) => {
  const ends = fc.string({ unit: fc.constantFrom(...'"\\\n:{[,/é猫\ufeff ') })
  const property = fc.property(ends, ends, fc.jsonValue({ maxDepth: 3 }), (start, end, other) => {
    const long = start + LONG + end
    const text = JSON.stringify({ other, long, nested: { plain: LONG, [long]: [long] }, end })
    return JSON.stringify(parseJsonWithoutCopyingLongStrings(Buffer.from(text))) === text
  })
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: sized(4, 15) }))
  t.ok(
    parseJsonWithoutCopyingLongStrings(Buffer.from(`\ufeff{"a" : "${LONG}\\u00e9"}`)).a ===
      `${LONG}é`,
  )
  t.ok(parseJsonWithoutCopyingLongStrings(Buffer.from(`{"${LONG}"\n : 1}`))[LONG] === 1)
})

t.test('a large text is refused as a small one is, or for its many values', async (t) => {
  for (const [text, message] of [
    [`{"a":"${LONG}`, 'must be valid JSON'],
    [`{"a":"${LONG}\n"}`, 'must be valid JSON'],
    [`{"a":"${LONG}\\x"}`, 'must be valid JSON'],
    [`{"a":"${LONG}","b":"\xff"}`, 'must be valid JSON'],
    [`{"a":"${LONG}\\\\","b":${'['.repeat(32)}`, 'must not nest deeper than 32 levels'],
    [`{"a":[${'0,'.repeat(100_000)}0]}`, 'has too many values'],
    [`{"a":"${LONG}","b":[${'"",'.repeat(100_000)}0]}`, 'has too many values'],
  ]) {
    t.throws(() => parseJsonWithoutCopyingLongStrings(Buffer.from(text, 'latin1')), { message })
  }
})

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
