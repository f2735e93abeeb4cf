import { gunzipSync } from 'node:zlib'
import { Validator } from '@seriousme/openapi-schema-validator'
import { JsonSchemas } from '#src/lexicons/openapi.js'
import {
  checkLxmOrScopeCoversMethod,
  runMethodIndependentTokenChecks,
} from '../../dist/routes/home/browser/checks.js'
import {
  decodeToken,
  extractTokenFromPastedText,
  formatClaimForDisplay,
} from '../../dist/routes/home/browser/token.js'
import { build } from '../helpers/build.js'
import { nsidOf } from '../helpers/client.js'
import { fakeClock } from '../helpers/clock.js'
import { encode, now } from '../helpers/keys.js'
import t from '../helpers/tap.js'

const BROWSER = 'text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8'
const { server, alice } = await build(t, { AUTH_CREDENTIALS: 'service,oauth' })
const home = (accept) => server.send('/', { headers: accept && { accept } })

t.test('/ is a page only when HTML is preferred', async (t) => {
  for (const [accept, type] of [
    [undefined, 'application/json'],
    ['*/*', 'application/json'],
    ['application/json, text/plain, */*', 'application/json'],
    ['text/html;q=0.5, application/json', 'application/json'],
    ['text/html;q=0', 'application/json'],
    ['image/png', 'application/json'],
    ['text/html', 'text/html'],
    [BROWSER, 'text/html'],
  ]) {
    t.match(await home(accept), { status: 200, headers: { 'content-type': type, vary: 'Accept' } })
  }
})

t.test('the page describes this instance, and serves its own files', async (t) => {
  const { headers, body } = await home(BROWSER)
  const html = body.toString().replaceAll('<wbr>', '')
  t.match(html, `atproto-proxy: ${(await home()).body.did}#coves_appview`)
  t.notMatch(html, 'Session token', 'a kind that is turned off is not offered')
  t.match(headers['content-security-policy'], /^default-src 'none'/)
  t.notMatch(headers['content-security-policy'], /unsafe|http|\*/)

  const urls = html.match(/(?<=(src|href)=")(?!data:)[^"]+/g)
  t.equal(urls.length, 4)
  for (const url of urls) t.has(await server.send(url), { status: 200 }, url)
  const plain = await server.send(urls[0])
  const zipped = await server.send(urls[0], { headers: { 'accept-encoding': 'gzip' } })
  t.ok(gunzipSync(zipped.body).equals(plain.body))
})

t.test('/openapi.json', async (t) => {
  const { body: document } = await server.send('/openapi.json')
  const validator = new Validator()
  t.strictSame(await validator.validate(structuredClone(document)), { valid: true })
  t.equal(validator.version, '3.1')
  const { paths } = validator.resolveRefs()
  t.strictSame(
    Object.entries(paths).map(([path, item]) => `${Object.keys(item)} ${path}`),
    (await home()).body.methods.map(({ id, verb }) => `${verb.toLowerCase()} /xrpc/${id}`),
  )

  const { get: list } = paths['/xrpc/social.coves.community.list']
  t.strictSame(list.security, [{ token: [] }, {}])
  t.has(list.parameters.find(({ name }) => name === 'limit').schema, { maximum: 100, default: 50 })
  const { post: create } = paths['/xrpc/social.coves.community.create']
  const { schema, example } = create.requestBody.content['application/json']
  t.has(schema, { required: ['name'], properties: { rules: { type: 'array', maxItems: 10 } } })
  t.strictSame(create.security, [{ token: [] }])
  t.match(create.responses.default.description, 'NameTaken')
  t.strictSame(
    Object.keys(await server.ok('create', alice, example)).sort(),
    create.responses[200].content['application/json'].schema.required.toSorted(),
  )
})

t.test('kinds of field that a new method may use', async (t) => {
  const properties = {
    picture: { type: 'blob', maxSize: 1 },
    note: { type: 'string', format: 'datetime' },
    state: { type: 'union', refs: ['lex:social.coves.community.defs#viewerState'] },
  }
  const schema = new JsonSchemas().convertFieldToJsonSchema({
    type: 'object',
    nullable: ['note'],
    properties,
  })
  t.strictSame(JSON.parse(JSON.stringify(schema.properties)), {
    picture: { type: 'object' },
    note: { anyOf: [{ type: 'string', format: 'date-time' }, { type: 'null' }] },
    state: { anyOf: [{ $ref: '#/components/schemas/social.coves.community.defs.viewerState' }] },
  })
})

t.test("the examples work in the document's order, and delete has one of its own", async (t) => {
  const { server, alice } = await build(t)
  await server.ok('create', alice, { name: 'throwaway' })
  const { paths } = (await server.send('/openapi.json')).body
  for (const { operationId, requestBody, parameters } of Object.values(paths).flatMap(
    Object.values,
  )) {
    const query = Object.fromEntries(parameters.map(({ name, example }) => [name, example]))
    const input = requestBody?.content['application/json'].example ?? query
    t.equal(await server.outcome(operationId, alice.oauth(), input), 'ok', operationId)
  }
  t.equal(await server.outcome('get', undefined, { community: 'gardening' }), 'ok')
})

/** Returns a function that gives the checks that a token fails on the page, and the server's answer. */
async function createJudge(server) {
  const html = String((await server.send('/', { headers: { accept: 'text/html' } })).body)
  const { service } = JSON.parse(/data-server="(.+?)"/.exec(html)[1].replaceAll('&#34;', '"'))
  return async (text, name = 'list') => {
    const token = decodeToken(text)
    const method = service.methods.find(({ id }) => id === nsidOf(name))
    const checks = runMethodIndependentTokenChecks(token, service, now())
    if (token) checks.push(checkLxmOrScopeCoversMethod(token, service, method))
    const failed = checks.filter((check) => check?.outcome === 'failed' && check.fix)
    const names = [...new Set(failed.map((check) => check.name))]
    return `${names.join() || 'none'} ${await server.outcome(name, text)}`
  }
}

t.test('the page fails a token exactly where the server does', async (t) => {
  fakeClock(t)
  const { server, network, alice, bob } = await build(t)
  const judge = await createJudge(server)
  const list = nsidOf('list')
  const service = (claims, header) => alice.service(list, claims, header)
  const scoped = (scope) => alice.oauth({ scope: `atproto ${scope}` })
  const aud = `${network.audience}%23coves_appview`
  for (const [expected, tokens, method] of [
    ['none ok', [service(), alice.session(), alice.oauth()]],
    ['none ok', [service({ aud: `${network.audience}#coves_appview`, iat: undefined })]],
    ['none ok', [service({ exp: now() - 4 }), service({ exp: now() + 3630 })]],
    [
      'none ok',
      [service({ iat: now() + 180, exp: now() + 240 }), alice.oauth({ iat: now() + 30 })],
    ],
    ['none ok', [alice.oauth({ aud: network.pds.url }), alice.oauth({ scope: undefined })]],
    ['none ok', [scoped(`rpc:${list}?aud=${aud}`), scoped(`rpc:*?aud=${aud}`)]],
    ['none ok', [scoped(`rpc?lxm=com.example.other&lxm=${list}&aud=*`)]],
    ['none ok', [alice.oauth({ scope: 'atproto' })], 'getSession'],
    ['Format malformed_token', ['junk', service().slice(5), `${encode({})}.${encode([])}.`]],
    ['Format token_too_large', [service({ padding: 'x'.repeat(8192) })]],
    ['Kind unknown_kind', [alice.session({ scope: 'com.atproto.refresh' })]],
    ['Algorithm symmetric_token', [alice.oauth({}, { alg: 'HS256' })]],
    [
      'Algorithm bad_algorithm',
      [service({}, { alg: 'RS256' }), alice.session({}, { alg: 'none' })],
    ],
    ['Header bad_header', [service({}, { typ: 'at+jwt' }), service({}, { kid: '#other' })]],
    ['Header bad_header', [alice.oauth({}, { crit: ['b64'] })]],
    ['Caller subject_mismatch', [service({ sub: bob.did })]],
    ['Caller bad_claim', [alice.oauth({ sub: 'alice' })]],
    ['Expiry expired', [service({ exp: now() - 5 }), alice.session({ exp: now() - 5 })]],
    ['Expiry bad_claim', [alice.oauth({ exp: undefined }), service({ exp: 'soon' })]],
    ['Expiry lifetime_too_long', [service({ exp: now() + 3631 })]],
    ['Start not_yet_valid', [service({ iat: now() + 181 }), alice.oauth({ iat: now() + 31 })]],
    ['Start not_yet_valid', [alice.oauth({ nbf: now() + 31 })]],
    ['Audience wrong_audience', [service({ aud: `${network.audience}#other` })]],
    ['Method wrong_method', [service({ lxm: nsidOf('get') }), service({ lxm: 'com.example.a' })]],
    ['Method bad_claim', [service({ lxm: undefined })]],
    ['Purpose not_access_token', [alice.oauth({ nonce: 'n' }, { typ: 'JWT' })]],
    ['Binding dpop_unbound', [service({ cnf: { jkt: 'key' } })]],
    ['Scope insufficient_scope', [scoped(''), scoped('rpc:*?aud=*')]],
    ['Scope insufficient_scope', [scoped(`rpc:${nsidOf('get')}?aud=${aud}`)]],
    ['Scope missing_atproto_scope', [alice.oauth({ scope: 'transition:generic' })]],
  ]) {
    for (const token of tokens) t.equal(await judge(token, method), expected, expected)
  }
})

t.test("the page follows the server's settings", async (t) => {
  t.equal(await (await createJudge(server))(alice.session()), 'Kind kind_disabled')
  const strict = await build(t, { AUTH_STRICT: 'true' })
  t.equal(await (await createJudge(strict.server))(strict.alice.oauth()), 'Binding strict_mode')

  const judge = await createJudge((await build(t, { AUTH_SKIP_VERIFY: 'true' })).server)
  const unsigned = (claims) => `${encode({ alg: 'none' })}.${encode({ iss: 'test', ...claims })}.`
  t.equal(await judge(unsigned({ sub: alice.did })), 'none ok')
  t.equal(await judge(unsigned({ sub: alice.did, exp: 1 })), 'Expiry expired')
})

t.test(
  'a token is found in what people paste, and its claims cannot disguise themselves',
  async (t) => {
    for (const pasted of [
      ' a.b.c\r\n',
      '"a.b.c"',
      'Authorization: Bearer a.\nb.c',
      'DPoP a.b.c',
      '{"token": "a.b.c"}',
      '{"did":"d","accessJwt":"a.b.c","refreshJwt":"d.e.f"}',
    ]) {
      t.equal(extractTokenFromPastedText(pasted), 'a.b.c', pasted)
    }
    t.equal(formatClaimForDisplay('a\u202eb'), '"a\\u{202e}b"')
  },
)
