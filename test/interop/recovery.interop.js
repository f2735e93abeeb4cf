import t from 'tap'
import { checkCommunities, checkKey, checkPds } from '#src/communities/pds/checks.js'
import { loadConfig } from '#src/config.js'
import { build } from '../helpers/build.js'
import { download, png } from '../helpers/images.js'
import { eventually } from '../helpers/loopback.js'
import { cli } from '../helpers/process.js'
import { databaseUrl } from '../helpers/stores.js'
import { newKey, pdsSettings, startAppView, startHost } from './support/appview.js'
import { newCommunity } from './support/community.js'
import { answerLost, unreached } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const PROFILE = 'social.coves.community.profile'
const reference = await new Reference().start(t)
const { admin, sync } = reference.api
const edit = { description: 'Second' }

const community = (t, env, ...args) => cli(t, ['community', ...args], env)
const stateOf = async (did) => (await sync.getRepoStatus({ did })).data.status ?? 'active'
const check = (which, { app, env }, changes) =>
  which({ config: loadConfig({ ...env, ...changes }), database: app.database, fetch: app.fetch })

/** The same instance, on a database from before any of its communities. */
async function restored(t, { env, network }) {
  return build(t, { ...env, DATABASE_URL: await databaseUrl(t) }, { network })
}

t.test('a community that the database lacks is found and adopted', async (t) => {
  const host = await startHost(t, reference, { INSTANCE_DID: 'did:web:adopt.coves.test' })
  const { alice, bob, proxy, network } = host
  network.audience = host.env.INSTANCE_DID
  const [open, secret, gone] = [
    await newCommunity(host, reference),
    await newCommunity(host, reference, { visibility: 'private' }),
    await newCommunity(host, reference),
  ]
  await gone.remove()
  t.match(await check(checkCommunities, host), 'has every community')
  const after = await restored(t, host)
  const { server, env } = after
  for (const changes of [{}, { PDS_ADMIN_PASSWORD: '' }]) {
    await t.rejects(
      check(checkCommunities, after, changes),
      new RegExp(
        `lacks 2 .* adopt c-${open.name}.coves.test; .* adopt c-${secret.name}.coves.test$`,
      ),
    )
  }

  const adopt = (text, changes) => community(t, { ...env, ...changes }, 'adopt', text)
  t.match(await adopt(open.did, { PDS_ADMIN_PASSWORD: '' }), { code: 1, stderr: 'PDS_ADMIN_PASS' })
  t.has(await proxy.during('updateAccountPassword', answerLost, () => adopt(open.did)), { code: 1 })
  t.match(await adopt(`c-${open.name}.coves.test`), { code: 0, stdout: /^Adopted/ })
  t.match(await adopt(open.did), { code: 0, stdout: /^Gave a new password/ }, 'safe to repeat')
  t.match(await adopt(secret.did), { code: 0, stdout: alice.did })
  t.match(await adopt(gone.did), { code: 1, stderr: 'no community profile' })
  t.match(await check(checkCommunities, after), 'has every community')
  t.match(await check(checkKey, after), '(2)')

  const view = await server.ok('get', alice, { community: open.name })
  t.strictSame(view, await open.view())
  t.strictSame((await download(server, view.avatar)).body, png(0))
  t.equal(await server.outcome('get', bob, { community: secret.did }), 'NotFound')
  t.equal((await open.update(edit, server, bob)).status, 403)
  t.equal((await open.update(edit, server)).status, 200)
  t.has(await open.record(), { ...edit, avatar: { mimeType: 'image/png' } })
})

t.test("an account that is not this instance's community is left alone", async (t) => {
  const host = await startHost(t, reference)
  const { env } = host
  const { record, did } = await newCommunity(host, reference)
  const [person, imitator] = [await reference.signUp(), await reference.signUp('c-imitator')]
  await imitator.agent.com.atproto.repo.putRecord({
    repo: imitator.did,
    collection: PROFILE,
    rkey: 'self',
    record: { ...(await record()), name: 'imitator', avatar: undefined },
  })
  const empty = (await restored(t, host)).env
  for (const [text, settings, stderr] of [
    [person.handle, env, 'no community profile'],
    [imitator.did, env, 'email address'],
    ['c-nobody.coves.test', env, 'no such active account'],
    [did, { ...empty, INSTANCE_DID: 'did:web:other.test' }, 'INSTANCE_DID'],
    [did, { ...empty, INSTANCE_DOMAIN: 'other.test' }, 'its handle'],
    [did, { ...env, ENCRYPTION_KEY: newKey() }, 'ENCRYPTION_KEY does not open'],
  ]) {
    const calls = await host.proxy.trace(async () => {
      t.match(await community(t, settings, 'adopt', text), { code: 1, stderr })
    })
    t.notMatch(calls.join(), 'updateAccountPassword')
  }
})

t.test('a password that the PDS rejects is cured by the command that the log names', async (t) => {
  const host = await startHost(t, reference)
  const { did, update } = await newCommunity(host, reference)
  await admin.updateAccountPassword({ did, password: 'changed-by-hand' }, reference.asAdmin)
  await reference.skipHours(3)
  t.equal((await update(edit)).status, 502)
  const [, args] = /run: coves-appview (.+)/.exec(host.server.logs.at(-1).detail)
  t.has(await cli(t, args.split(' '), host.env), { code: 0 })
  t.equal((await update(edit)).status, 200)
})

t.test('a wrong PDS_URL destroys nothing and claims nothing', async (t) => {
  const other = await new Reference().start(t)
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
      t.match(await community(t, env, command, did), refused, command)
    }
    t.match(await cli(t, ['rotate-key', '--lost'], { ...env, ENCRYPTION_KEY: newKey() }), refused)
    await t.rejects(check(checkPds, host, { ...wrong, ...directory }), /check PDS_URL/)
  }
  t.has(await view(), { description: 'First' })
  t.equal((await update(edit, await host.replica())).status, 200, 'the right settings still work')
})

t.test('after the key is lost, a deleted account does not hold up the others', async (t) => {
  const host = await startHost(t, reference)
  const [kept, gone] = [await newCommunity(host, reference), await newCommunity(host, reference)]
  await admin.deleteAccount({ did: gone.did }, reference.asAdmin)
  const ENCRYPTION_KEY = newKey()
  await t.rejects(check(checkKey, host, { ENCRYPTION_KEY }), /rotate-key --lost/)
  const env = { ...host.env, ENCRYPTION_KEY, PLC_DIRECTORY_URL: reference.plcUrl }
  t.match(await cli(t, ['rotate-key', '--lost'], env), {
    code: 0,
    stdout: `${gone.name} is deleted`,
  })
  t.equal((await kept.update(edit, await host.replica({ ENCRYPTION_KEY }))).status, 200)
  t.match(await community(t, env, 'delete', gone.did), { code: 0, stdout: /^Deleted/ })
})

t.test('the check of the PDS names the setting', async (t) => {
  const host = await startHost(t, reference)
  await newCommunity(host, reference)
  t.match(await check(checkPds, host), 'fits the settings')
  for (const [setting, value] of [
    ['PDS_URL', ''],
    ['PDS_URL', host.network.plc.url],
    ['PDS_ADMIN_PASSWORD', ''],
    ['PDS_ADMIN_PASSWORD', 'wrong'],
    ['INSTANCE_DOMAIN', 'other.test'],
  ]) {
    await t.rejects(check(checkPds, host, { [setting]: value }), new RegExp(setting), setting)
  }
})

t.test('a takedown reaches the PDS, and a restore undoes it', async (t) => {
  const host = await startHost(t, reference)
  const { env, proxy } = host
  const { did, record, update, view } = await newCommunity(host, reference)
  const { avatar } = await record()

  const without = await community(t, { ...env, PDS_ADMIN_PASSWORD: '' }, 'takedown', did)
  t.match(without, { code: 0, stdout: /still public on the PDS.*PDS_ADMIN_PASSWORD/ })
  const takeDown = () => community(t, env, 'takedown', did)
  t.match(await proxy.during('updateSubjectStatus', unreached, takeDown), { code: 1 })
  t.has(await view(), { error: 'NotFound' })
  t.equal(await stateOf(did), 'active')
  t.match(await takeDown(), { code: 0, stdout: 'now taken down too' })
  await t.rejects(record())
  await t.rejects(reference.blob(did, avatar), { error: 'RepoTakendown' })

  t.match(await community(t, env, 'restore', did), { code: 0, stdout: 'restored too' })
  t.strictSame(await reference.blob(did, avatar), png(0))
  t.equal((await update(edit)).status, 200)

  await takeDown()
  t.strictSame(await community(t, env, 'delete', did), {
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
    t.match(await community(t, host.env, command, did), { code: 0, stdout: "PDS's administrator" })
  }
  t.equal(await stateOf(did), 'takendown')
})

t.test(
  'an indexed community is adopted with its subscribers, and survives a takedown',
  async (t) => {
    // Its clock has not been moved.
    const fresh = await new Reference().start(t)
    const stream = { FIREHOSE_URL: fresh.url.replace('http', 'ws'), HANDLE_RESOLVER_URL: fresh.url }
    const first = await startAppView(t, fresh, pdsSettings(fresh))
    const [creator, reader] = [await fresh.signUp(), await fresh.signUp()]
    const { did } = await first.server.ok('create', creator.token, { name: 'indexed' })
    const { server, env, serviceToken } = await startAppView(t, fresh, {
      ...pdsSettings(fresh),
      ...stream,
    })
    await cli(t, ['backfill'], env)
    const input = { community: 'indexed' }
    const view = async () => (await server.call('get', undefined, input)).body
    await eventually(async () => (await view()).did === did)
    await server.ok('subscribe', await serviceToken(reader, 'subscribe'), input)
    t.equal((await server.call('update', creator.token, { ...input, ...edit })).status, 403)

    t.has(await community(t, { ...env, INSTANCE_DID: first.did }, 'adopt', 'indexed'), { code: 0 })
    await server.ok('update', creator.token, { ...input, ...edit })
    t.has(await view(), { ...edit, subscriberCount: 1 })

    for (const command of ['takedown', 'restore']) {
      t.has(await community(t, env, command, 'indexed'), { code: 0 })
    }
    await eventually(async () => (await view()).subscriberCount === 1, 20_000)
    await server.ok('update', creator.token, { ...input, description: 'Third' })
  },
)
