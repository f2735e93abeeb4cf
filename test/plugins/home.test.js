import { gunzipSync } from 'node:zlib'
import { Validator } from '@seriousme/openapi-schema-validator'
import t from 'tap'
import { JsonSchemas } from '#src/lexicons/openapi.js'
import { build } from '../helpers/build.js'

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
  t.equal(urls.length, 3)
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
  const schema = new JsonSchemas().convert({ type: 'object', nullable: ['note'], properties })
  t.strictSame(JSON.parse(JSON.stringify(schema.properties)), {
    picture: { type: 'object' },
    note: { anyOf: [{ type: 'string', format: 'date-time' }, { type: 'null' }] },
    state: { anyOf: [{ $ref: '#/components/schemas/social.coves.community.defs.viewerState' }] },
  })
})
