import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { imageInput, png } from '../helpers/images.js'
import { queryPostgres, TEST_DATABASE_URL } from '../helpers/stores.js'
import { startHost } from './support/appview.js'
import { answerLost } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const { server, alice, proxy, env, replica } = await startHost(t, reference)
const { did: community } = await server.ok('create', alice, { name: 'gaming' })

let count = 0
const edit = () => ({ community, description: `Take ${++count}` })
const traceUpdate = (at = server) => proxy.trace(() => at.ok('update', alice, edit()))
const issued = (field) =>
  proxy.calls.flatMap(({ body }) => new RegExp(`"${field}":"(.+?)"`).exec(body)?.[1] ?? [])

t.test('one session serves every update, also on another server', async (t) => {
  t.strictSame(await traceUpdate(), ['putRecord 200'])
  t.strictSame(await traceUpdate(await replica()), ['putRecord 200'])
})

t.test('an expired access token is refreshed, once', async (t) => {
  await reference.skipHours(3)
  t.strictSame(await traceUpdate(), ['putRecord 400', 'refreshSession 200', 'putRecord 200'])
  t.strictSame(await traceUpdate(), ['putRecord 200'])
})

t.test('a token that has expired before a large upload is refreshed too', async (t) => {
  await reference.skipHours(3)
  // With no proxy to take the body, the PDS answers while it is still being sent.
  const direct = await replica({ PDS_URL: reference.url })
  const { uri, cid } = await direct.ok('update', alice, {
    community,
    ...imageInput('banner', png(0, 2_000_000)),
  })
  t.equal((await reference.record(uri)).cid, cid)
})

t.test('a refresh whose answer was lost costs only that update', async (t) => {
  await reference.skipHours(3)
  const update = () => server.call('update', alice, edit())
  t.equal((await proxy.during('refreshSession', answerLost, update)).status, 502)
  t.equal((await update()).status, 200)
})

t.test('a revoked refresh token leads to one new sign-in', async (t) => {
  const headers = { authorization: `Bearer ${issued('refreshJwt').at(-1)}` }
  await reference.api.server.deleteSession(undefined, { headers })
  await reference.skipHours(3)
  t.strictSame(await traceUpdate(), [
    'putRecord 400',
    'refreshSession 400',
    'createSession 200',
    'putRecord 200',
  ])
  t.strictSame(await traceUpdate(), ['putRecord 200'])
})

const mistakes = [
  ['update', edit, 'PDS_URL', ''],
  ...[
    ['PDS_ADMIN_PASSWORD', ''],
    ['PDS_ADMIN_PASSWORD', 'not-the-password'],
    ['INSTANCE_DOMAIN', 'elsewhere.test'],
    ['INSTANCE_DOMAIN', 'deep.coves.test'],
  ].map((change) => ['create', () => ({ name: `name-${++count}` }), ...change]),
]
for (const [method, newInput, setting, value] of mistakes) {
  t.test(`${value ? 'a wrong' : 'no'} ${setting} is a 502, and the log names it`, async (t) => {
    const [mistaken, input] = [await replica({ [setting]: value }), newInput()]
    const { status, body } = await mistaken.call(method, alice, input)
    t.equal(status, 502)
    t.notMatch(body.message, setting)
    t.match(mistaken.logs.at(-1), { reason: 'pds_write_failed', detail: setting })
    t.equal(await mistaken.outcome('get', alice, { community }), 'ok', 'reads go on')
    t.equal(await server.outcome(method, alice, input), 'ok', 'the right setting passes')
  })
}

async function storedText(url) {
  if (TEST_DATABASE_URL) {
    return JSON.stringify(await queryPostgres(url, 'select * from pds_accounts, communities'))
  }
  const folder = dirname(url.slice('sqlite:'.length))
  // A process that closes a SQLite file drops its locks on it, so this comes last.
  return readdirSync(folder)
    .map((name) => readFileSync(join(folder, name), 'latin1'))
    .join()
}

t.test('no password or token is stored or logged in clear', async (t) => {
  const passwords = proxy.calls
    .filter(({ method }) => method === 'createAccount')
    .map(({ request }) => JSON.parse(request.body).password)
  const kinds = { passwords, access: issued('accessJwt'), refresh: issued('refreshJwt') }
  kinds.settings = [env.PDS_ADMIN_PASSWORD, env.ENCRYPTION_KEY]
  const text = (await storedText(env.DATABASE_URL)) + JSON.stringify(server.logs)
  t.ok(text.includes(community) && text.includes('pds_write_failed'), 'both were read')
  for (const [kind, secrets] of Object.entries(kinds)) {
    t.ok(secrets.length > 0 && !secrets.some((secret) => text.includes(secret)), kind)
  }
})
