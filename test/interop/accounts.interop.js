// The communities' accounts on the reference PDS: wrong settings, takedowns, sessions and lost keys.
import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import {
  checkAllPasswordsDecrypt,
  checkDatabaseMatchesPds,
} from '../../dist/src/communities/pds/checks.js'
import {
  checkPdsSettings,
  probePdsForConfigWarnings,
} from '../../dist/src/communities/pds/setup-checks.js'
import { runCommand } from '../helpers/community-commands.js'
import { imageInput, png } from '../helpers/images.js'
import { freePort } from '../helpers/loopback.js'
import { cli } from '../helpers/process.js'
import { queryPostgres, TEST_DATABASE_URL } from '../helpers/stores.js'
import { check, newKey, startHost } from './support/appview.js'
import { newCommunity } from './support/community.js'
import { answerLost, unreached } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const [reference, other] = await Promise.all([
  new Reference().start(t),
  new Reference().start(t, {
    PDS_SERVICE_HANDLE_DOMAINS: '.coves.test,.localhost,.coves.internal,.mailinator.com,.test',
    PDS_INVITE_REQUIRED: 'false',
    PDS_BLOB_UPLOAD_LIMIT: '500000',
    PDS_RATE_LIMITS_ENABLED: 'true',
  }),
])
const { server, alice, proxy, env, replica } = await startHost(t, reference)
const { admin, sync } = reference.api
const edit = { description: 'Second' }
const stateOf = async (did) => (await sync.getRepoStatus({ did })).data.status ?? 'active'

async function listWarnings(host, changes) {
  const warnings = []
  const verdict = await check(checkPdsSettings, host, changes, (text) => warnings.push(text))
  if (!verdict.includes('fits the settings')) throw new Error(verdict)
  return warnings
}

t.test('the check of the PDS names each wrong setting, and changes nothing', async (t) => {
  const host = await startHost(t, reference, { PLC_DIRECTORY_URL: reference.plcUrl })
  await reference.signUp()
  const state = async () => [await reference.accounts(), await reference.spareInvites()]
  const before = await state()
  t.strictSame(await listWarnings(host), [])
  t.strictSame(await check(probePdsForConfigWarnings, host), [])
  for (const [setting, value] of [
    ['PDS_URL', host.network.plc.url],
    ['PDS_URL', reference.plcUrl],
    ['PDS_ADMIN_PASSWORD', ''],
    ['PDS_ADMIN_PASSWORD', 'wrong'],
    ['INSTANCE_DOMAIN', 'other.test'],
    ['INSTANCE_DOMAIN', 'deep.coves.test'],
  ]) {
    const changes = { [setting]: value }
    await t.rejects(check(checkPdsSettings, host, changes), new RegExp(setting), setting)
    t.match(await check(probePdsForConfigWarnings, host, changes), [setting], 'and at the start')
  }
  for (const PDS_ADMIN_PASSWORD of ['wrong', '']) {
    const changes = { INSTANCE_DOMAIN: 'localhost', PDS_ADMIN_PASSWORD }
    const namesBoth = /INSTANCE_DOMAIN.+PDS_ADMIN_PASSWORD/
    await t.rejects(check(checkPdsSettings, host, changes), namesBoth, 'two wrong settings')
    t.match(await check(probePdsForConfigWarnings, host, changes), [namesBoth], 'and at the start')
  }
  const away = { PDS_URL: `http://127.0.0.1:${await freePort()}` }
  await t.rejects(check(checkPdsSettings, host, away), /Check PDS_URL/)
  t.strictSame(await check(probePdsForConfigWarnings, host, away), [], 'a PDS may be starting too')
  t.strictSame(await state(), before)
})

t.test(
  'a domain under which the PDS makes no account fails the check, and create says so',
  async (t) => {
    const host = await startHost(t, other)
    for (const INSTANCE_DOMAIN of ['localhost', 'coves.internal', 'test', 'mailinator.com']) {
      await t.rejects(check(checkPdsSettings, host, { INSTANCE_DOMAIN }), /INSTANCE_DOMAIN/)
      const mistaken = await host.replica({ INSTANCE_DOMAIN })
      const { status, body } = await mistaken.call('create', host.alice, { name: 'birds' })
      t.equal(status, 502, INSTANCE_DOMAIN)
      t.match(body.message, /makes no accounts under this server's domain/)
      t.notMatch(body.message, /try again|name/)
    }
    t.match(await listWarnings(host), [/PDS_BLOB_UPLOAD_LIMIT/, /PDS_RATE_LIMIT_BYPASS_IPS/])
    t.strictSame(
      await other.accounts(),
      [],
      'no trial made an account, though none needs an invite',
    )
    t.equal(
      await host.server.outcome('create', host.bob, { name: 'birds' }),
      'ok',
      'the name is free',
    )
  },
)

t.test("the check warns of another directory, and as a relay's limit nears", async (t) => {
  const host = await startHost(t, reference)
  await newCommunity(host, reference)
  t.match(await listWarnings(host), [/Set PLC_DIRECTORY_URL/])
  await t.rejects(check(checkDatabaseMatchesPds, host, { PDS_URL: '' }), /PDS_URL/)
  for (const [length, expected] of [
    [79, []],
    [80, [/has 80 accounts.*PDS_CRAWLERS/]],
    [101, [/more than 100 accounts/]],
  ]) {
    const repeatFirst = async (forward) => {
      const [first] = JSON.parse((await forward()).body).repos
      return { status: 200, body: JSON.stringify({ repos: Array(length).fill(first) }) }
    }
    const warnings = await host.proxy.during('listRepos', repeatFirst, () =>
      listWarnings(host, { PLC_DIRECTORY_URL: reference.plcUrl }),
    )
    t.match([warnings.length, warnings], [expected.length, expected], `${length} accounts`)
  }
})

t.test('a wrong PDS_URL destroys nothing and claims nothing', async (t) => {
  const wrong = { PDS_URL: other.url, PDS_ADMIN_PASSWORD: other.adminPassword }
  const host = await startHost(t, reference)
  const { did, update, remove, view } = await newCommunity(host, reference)
  const mistaken = await host.replica(wrong)
  for (const write of [() => update(edit, mistaken), () => remove(mistaken)]) {
    t.equal((await write()).status, 502)
    t.match(mistaken.logs.at(-1).detail, 'check PDS_URL')
  }
  // With the first directory, no DID document says where the account is.
  for (const directory of [{}, { PLC_DIRECTORY_URL: reference.plcUrl }]) {
    const env = { ...host.env, ...wrong, ...directory }
    const refused = { code: 1, stderr: 'check PDS_URL' }
    for (const command of ['delete', 'adopt', 'takedown', 'restore']) {
      t.match(await runCommand(env, command, did), refused, command)
    }
    t.match(await runCommand({ ...env, ENCRYPTION_KEY: newKey() }, 'rotate-key', '--lost'), refused)
    await t.rejects(
      check(checkDatabaseMatchesPds, host, { ...wrong, ...directory }),
      /check PDS_URL/,
    )
  }
  t.has(await view(), { description: 'First' })
  t.equal((await update(edit, await host.replica())).status, 200, 'the right settings still work')
})

t.test('after the key is lost, a deleted account does not hold up the others', async (t) => {
  const host = await startHost(t, reference)
  const [kept, gone] = [await newCommunity(host, reference), await newCommunity(host, reference)]
  await admin.deleteAccount({ did: gone.did }, reference.asAdmin)
  const ENCRYPTION_KEY = newKey()
  await t.rejects(check(checkAllPasswordsDecrypt, host, { ENCRYPTION_KEY }), /rotate-key --lost/)
  const env = { ...host.env, ENCRYPTION_KEY, PLC_DIRECTORY_URL: reference.plcUrl }
  t.match(await runCommand(env, 'rotate-key', '--lost'), {
    code: 0,
    stdout: `${gone.name} is deleted`,
  })
  t.equal((await kept.update(edit, await host.replica({ ENCRYPTION_KEY }))).status, 200)
  t.match(await runCommand(env, 'delete', gone.did), { code: 0, stdout: /^Deleted/ })
})

t.test('a takedown reaches the PDS, and a restore undoes it', async (t) => {
  const host = await startHost(t, reference)
  const { env, proxy } = host
  const { did, record, update, view } = await newCommunity(host, reference)
  const { avatar } = await record()

  const without = await runCommand({ ...env, PDS_ADMIN_PASSWORD: '' }, 'takedown', did)
  t.match(without, { code: 0, stdout: /still public on the PDS.*PDS_ADMIN_PASSWORD/ })
  const takeDown = () => runCommand(env, 'takedown', did)
  t.match(await proxy.during('updateSubjectStatus', unreached, takeDown), { code: 1 })
  t.has(await view(), { error: 'NotFound' })
  t.equal(await stateOf(did), 'active')
  t.match(await takeDown(), { code: 0, stdout: 'now taken down too' })
  await t.rejects(record())
  await t.rejects(reference.blob(did, avatar), { error: 'RepoTakendown' })

  t.match(await runCommand(env, 'restore', did), { code: 0, stdout: 'restored too' })
  t.strictSame(await reference.blob(did, avatar), png(0))
  t.equal((await update(edit)).status, 200)

  await takeDown()
  t.strictSame(await runCommand(env, 'delete', did), {
    code: 0,
    stdout: `Deleted: ${(await admin.getAccountInfo({ did }, reference.asAdmin)).data.handle}\n`,
    stderr: '',
  })
  t.equal(await stateOf(did), 'takendown')
  const subject = { $type: 'com.atproto.admin.defs#repoRef', did }
  await admin.updateSubjectStatus({ subject, takedown: { applied: false } }, reference.asAdmin)
  t.equal(await record(), undefined, 'the delete reached the record')
})

t.test("a restore leaves the takedown of the PDS's administrator", async (t) => {
  const host = await startHost(t, reference)
  const { did } = await newCommunity(host, reference)
  const subject = { $type: 'com.atproto.admin.defs#repoRef', did }
  await admin.updateSubjectStatus({ subject, takedown: { applied: true } }, reference.asAdmin)
  for (const command of ['takedown', 'restore']) {
    t.match(await runCommand(host.env, command, did), { code: 0, stdout: "PDS's administrator" })
  }
  t.equal(await stateOf(did), 'takendown')
})

t.test('a password that the PDS rejects is fixed by the command that the log names', async (t) => {
  const host = await startHost(t, reference)
  const { did, update } = await newCommunity(host, reference)
  await admin.updateAccountPassword({ did, password: 'changed-by-hand' }, reference.asAdmin)
  await reference.skipHours(3)
  t.equal((await update(edit)).status, 502)
  const [, args] = /run: coves-appview (.+)/.exec(host.server.logs.at(-1).detail)
  t.has(await cli(t, args.split(' '), host.env), { code: 0 })
  t.equal((await update(edit)).status, 200)
})

// Sessions

const community = 'c-gaming.coves.test'

let count = 0
const newEdit = () => ({ community, description: `Take ${++count}` })
const traceUpdate = (at = server) => proxy.trace(() => at.ok('update', alice, newEdit()))
const issued = (field) =>
  proxy.calls.flatMap(({ body }) => new RegExp(`"${field}":"(.+?)"`).exec(body)?.[1] ?? [])

t.test('one session serves every update, also on another server', async (t) => {
  await server.ok('create', alice, { name: 'gaming' })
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
  const update = () => server.call('update', alice, newEdit())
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
  ['update', newEdit, 'PDS_URL', ''],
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
    t.match(body.message, /operator must correct its settings$/)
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
