// Restores from a backup, with the commands of docs/server/backups.md and the reference PDS.
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import {
  checkAllPasswordsDecrypt,
  checkDatabaseMatchesPds,
} from '../../dist/src/communities/pds/checks.js'
import { PDS_TIMING } from '../../dist/src/communities/pds/client.js'
import { build, settings } from '../helpers/build.js'
import { shorten } from '../helpers/clock.js'
import { runCommand } from '../helpers/community-commands.js'
import { needsPostgres, pathOf, query } from '../helpers/databases.js'
import { download, imageInput, png } from '../helpers/images.js'
import { eventually, freePort } from '../helpers/loopback.js'
import { Network } from '../helpers/network.js'
import { cli, spawnServer } from '../helpers/process.js'
import { runDocumented } from '../helpers/runbook.js'
import { databaseUrl, newDatabase, scratchFolder, sqliteUrl } from '../helpers/stores.js'
import { check, newKey, pdsSettings, startAppView, startHost } from './support/appview.js'
import { newCommunity } from './support/community.js'
import { answerLost, unreached } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const PROFILE = 'social.coves.community.profile'
const reference = await new Reference().start(t, {
  PDS_SERVICE_HANDLE_DOMAINS: '.sqlite.coves.test,.postgresql.coves.test,.coves.test',
})
const edit = { description: 'Second' }
shorten(t, PDS_TIMING, { settleMs: 1 })

t.test(
  'an indexed community is adopted with its subscribers, and survives a takedown',
  async (t) => {
    const stream = {
      FIREHOSE_URL: reference.url.replace('http', 'ws'),
      HANDLE_RESOLVER_URL: reference.url,
    }
    const first = await startAppView(t, reference, pdsSettings(reference))
    const [creator, reader] = [await reference.signUp(), await reference.signUp()]
    const { did } = await first.server.ok('create', creator.token, { name: 'indexed' })
    const { server, env, serviceToken } = await startAppView(t, reference, {
      ...pdsSettings(reference),
      ...stream,
    })
    await cli(t, ['backfill'], env)
    const input = { community: 'indexed' }
    const view = async () => (await server.call('get', undefined, input)).body
    await eventually(async () => (await view()).did === did)
    await server.ok('subscribe', await serviceToken(reader, 'subscribe'), input)
    t.equal((await server.call('update', creator.token, { ...input, ...edit })).status, 403)

    t.has(await runCommand({ ...env, INSTANCE_DID: first.did }, 'adopt', 'indexed'), { code: 0 })
    await server.ok('update', creator.token, { ...input, ...edit })
    t.has(await view(), { ...edit, subscriberCount: 1 })

    for (const command of ['takedown', 'restore']) {
      t.has(await runCommand(env, command, 'indexed'), { code: 0 })
    }
    await eventually(async () => (await view()).subscriberCount === 1, 20_000)
    await server.ok('update', creator.token, { ...input, description: 'Third' })
  },
)

const ENGINES = {
  SQLite: { empty: () => '', backUp: 'coves-appview backup', restore: 'cp coves-backup' },
  PostgreSQL: {
    empty: newDatabase,
    backUp: 'pg_dump',
    restore: 'pg_restore',
    options: needsPostgres,
  },
}

for (const [name, { empty, backUp, restore, options = {} }] of Object.entries(ENGINES)) {
  t.test(`${name}: a busy server loses its database, and ends whole`, options, async (t) => {
    const [network, port] = [await new Network().start(t), await freePort()]
    network.audience = `did:web:localhost%3A${port}`
    const domain = `${name.toLowerCase()}.coves.test`
    const [cwd, alice] = [scratchFolder(t), network.user()]
    const env = await settings(t, network, {
      ...pdsSettings(reference),
      DATABASE_URL: await empty(t),
      PORT: String(port),
      APPVIEW_PUBLIC_URL: `http://localhost:${port}`,
      INSTANCE_DOMAIN: domain,
    })
    const first = await spawnServer(t, env, { cwd })
    const create = (name, more) => first.server.ok('create', alice, { name, ...more })
    const [edited, deleted] = [await create('edited'), await create('deleted')]
    for (const name of ['handed', 'hidden']) await create(name)
    let isBusy = true
    const writers = [1, 2, 3, 4].map(async () => {
      const bob = network.user()
      for (let step = 0; isBusy && step < 10_000; step++) {
        await first.server.ok(step % 2 ? 'unsubscribe' : 'subscribe', bob, { community: 'edited' })
      }
    })
    await runDocumented(backUp, cwd, env)
    await create('latest')
    const spam = await create('spam')
    await create('later', imageInput('avatar', png(3)))
    await first.server.ok('update', alice, {
      community: edited.did,
      displayName: 'Newer',
      visibility: 'unlisted',
    })
    const heir = network.user()
    const command = (...args) =>
      runCommand(
        { ...env, DATABASE_URL: env.DATABASE_URL || `sqlite:${cwd}/data/coves.sqlite` },
        ...args,
      )
    await command('transfer', 'handed', heir.did)
    for (const name of ['hidden', 'spam']) await command('takedown', name)
    await first.server.ok('delete', alice, { community: deleted.did })
    isBusy = false
    await Promise.all(writers)

    await first.stop('SIGKILL')
    rmSync(join(cwd, 'data'), { recursive: true, force: true })
    env.DATABASE_URL = await empty(t)
    await runDocumented(restore, cwd, env)
    const { server } = await spawnServer(t, env, { cwd })

    const doctor = () => runDocumented('coves-appview doctor', cwd, env)
    const { code, stdout } = await doctor().catch((failure) => failure)
    const fixes = stdout.match(/(?<=coves-appview community )\w+ [\w.-]+/g)?.sort()
    t.match(stdout, /^FAIL +communities/m)
    t.equal(code, 1)
    t.strictSame(fixes, [
      ...['edited', 'handed', 'later', 'latest'].map((name) => `adopt c-${name}.${domain}`),
      `delete c-deleted.${domain}`,
      `takedown c-hidden.${domain}`,
    ])
    t.has(await server.call('update', alice, { community: 'handed' }), { status: 403 })
    t.has(await server.call('update', alice, { community: 'deleted' }), { status: 404 })
    for (const fix of fixes) t.has(await command(...fix.split(' ')), { code: 0 }, fix)
    t.match(stdout, `${spam.did} is missing here, and taken down on the PDS`)
    const subject = { $type: 'com.atproto.admin.defs#repoRef', did: spam.did }
    const lifted = { subject, takedown: { applied: false } }
    await reference.api.admin.updateSubjectStatus(lifted, reference.asAdmin)
    await runDocumented('adopt "$COMMUNITY"', cwd, { ...env, COMMUNITY: spam.did })
    t.notMatch((await doctor()).stdout, /warn +communities/)
    t.has(await server.ok('get', alice, { community: 'edited' }), { visibility: 'unlisted' })
    await server.ok('update', heir, { community: 'handed', description: 'Mine' })

    for (const community of ['edited', 'latest', 'later']) {
      const { uri } = await server.ok('update', alice, { community, description: 'Back' })
      t.has((await reference.record(uri)).value, { description: 'Back' }, community)
    }
    t.has(await server.ok('get', alice, { community: 'edited' }), { displayName: 'Newer' })
    const { pathname, search } = new URL(
      (await server.ok('get', alice, { community: 'later' })).avatar,
    )
    t.strictSame((await server.send(pathname + search)).body, png(3))
    // The next `doctor` on this PDS would warn of an account that is taken down.
    await command('restore', 'hidden')
  })
}

/** Makes a community and a backup, runs `decide` on the server, and starts another on the backup. */
async function restoreAfter(t, decide, { isUndated = false } = {}) {
  const host = await startHost(t, reference, { DATABASE_URL: sqliteUrl(t) })
  const community = await newCommunity(host, reference)
  const DATABASE_URL = sqliteUrl(t)
  await query(host.env.DATABASE_URL, `vacuum into '${pathOf(DATABASE_URL)}'`)
  if (isUndated) await query(DATABASE_URL, 'update communities set repo_rev = null')
  await decide(community, host)
  const after = await build(t, { ...host.env, DATABASE_URL }, { network: host.network })
  return { ...host, ...community, after }
}

/** Asserts that the check fails, runs the command that it names, and asserts that it then passes. */
async function followAdvice(t, after, problem, changes) {
  const { message } = await check(checkDatabaseMatchesPds, after).catch((error) => error)
  t.match(message, problem)
  const args = /coves-appview community (.+)$/.exec(message)[1].split(' ')
  t.has(await runCommand({ ...after.env, ...changes }, ...args), { code: 0 })
  t.match(await check(checkDatabaseMatchesPds, after), 'agrees')
}

const handOver = ({ did }, { app, bob }) =>
  app.communities.editor.transferCommunityOwnership(did, bob.did)

for (const [method, isUndated] of [
  ['update', false],
  ['update', true],
  ['delete', false],
]) {
  const backup = isUndated ? 'a backup of 0.3.0' : 'a backup'
  t.test(`${backup} does not let the former creator ${method}`, async (t) => {
    const { after, alice, bob, did, record, update } = await restoreAfter(t, handOver, {
      isUndated,
    })
    const before = await record()
    await t.rejects(check(checkDatabaseMatchesPds, after), new RegExp(`belongs to ${bob.did}`))
    t.equal(await after.server.outcome(method, alice, { community: did, ...edit }), 'NotAuthorized')
    t.strictSame(await record(), before)
    t.match(await check(checkDatabaseMatchesPds, after), 'agrees', 'the attempt has caught up')
    t.equal((await update(edit, after.server, bob)).status, 200)
  })
}

t.test('catching up with a transfer needs no admin password', async (t) => {
  const { after, bob, update } = await restoreAfter(t, handOver)
  await followAdvice(t, after, 'belongs to', { PDS_ADMIN_PASSWORD: '' })
  t.equal((await update(edit, after.server, bob)).status, 200)
})

t.test("the operator can overrule the PDS's creator", async (t) => {
  const { after, alice, did, record } = await restoreAfter(t, handOver)
  t.has(await runCommand(after.env, 'transfer', did, alice.did), { code: 0 })
  t.has(await record(), { createdBy: alice.did })
})

t.test('a deleted community is not published again', async (t) => {
  const { after, bob, did, record, update } = await restoreAfter(t, ({ remove }) => remove())
  t.equal((await update(edit, after.server)).status, 404)
  for (const args of [
    ['adopt', did],
    ['transfer', did, bob.did],
  ]) {
    t.match(await runCommand(after.env, ...args), { code: 1, stderr: 'community delete' })
  }
  t.equal(await record(), undefined)
  await followAdvice(t, after, 'was deleted on the PDS')
})

const makePrivate = ({ update }) => update({ visibility: 'private' })

t.test('a private community fails the check until it is private here too', async (t) => {
  const { after, did } = await restoreAfter(t, makePrivate)
  await followAdvice(t, after, 'is private on the PDS, and public here')
  t.equal(await after.server.outcome('get', undefined, { community: did }), 'NotFound')
})

for (const form of [edit, { ...edit, visibility: 'public' }]) {
  t.test(`an update of ${Object.keys(form)} leaves it private`, async (t) => {
    const { after, record, update } = await restoreAfter(t, makePrivate)
    const { body } = await update(form, after.server)
    t.has(await record(), { ...edit, visibility: 'private' })
    t.equal(/^visibility stays private/.test(body.warnings), 'visibility' in form)
    await update({ visibility: 'public' }, after.server)
    t.has(await record(), { visibility: 'public' }, 'a new decision counts')
  })
}

t.test('a transfer that did not reach the PDS fails the check', async (t) => {
  const host = await startHost(t, reference)
  const community = await newCommunity(host, reference)
  await t.rejects(host.proxy.during('putRecord', unreached, () => handOver(community, host)))
  await followAdvice(t, host, 'has not reached the PDS')
  t.has(await community.record(), { createdBy: host.bob.did })
})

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
  t.match(await check(checkDatabaseMatchesPds, host), 'has every community')
  const after = await restored(t, host)
  const { server, env } = after
  for (const changes of [{}, { PDS_ADMIN_PASSWORD: '' }]) {
    await t.rejects(
      check(checkDatabaseMatchesPds, after, changes),
      new RegExp(
        `lacks 2 .* adopt c-${open.name}.coves.test; .* adopt c-${secret.name}.coves.test$`,
      ),
    )
  }

  const adopt = (text, changes) => runCommand({ ...env, ...changes }, 'adopt', text)
  t.match(await adopt(open.did, { PDS_ADMIN_PASSWORD: '' }), { code: 1, stderr: 'PDS_ADMIN_PASS' })
  t.has(await proxy.during('updateAccountPassword', answerLost, () => adopt(open.did)), { code: 1 })
  t.match(await adopt(`c-${open.name}.coves.test`), { code: 0, stdout: /^Adopted/ })
  t.match(await adopt(open.did), { code: 0, stdout: /^Gave a new password/ }, 'safe to repeat')
  t.match(await adopt(secret.did), { code: 0, stdout: alice.did })
  t.match(await adopt(gone.did), { code: 1, stderr: 'no community profile' })
  t.match(await check(checkDatabaseMatchesPds, after), 'has every community')
  t.match(await check(checkAllPasswordsDecrypt, after), '(2)')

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
      t.match(await runCommand(settings, 'adopt', text), { code: 1, stderr })
    })
    t.notMatch(calls.join(), 'updateAccountPassword')
  }
})
