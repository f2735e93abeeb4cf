// An operator's bad day, with the commands of docs/server/backups.md and the reference PDS.
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { settings } from '../helpers/build.js'
import { needsPostgres } from '../helpers/databases.js'
import { imageInput, png } from '../helpers/images.js'
import { Network } from '../helpers/network.js'
import { cli, spawnServer } from '../helpers/process.js'
import { runDocumented } from '../helpers/runbook.js'
import { newDatabase, scratchFolder } from '../helpers/stores.js'
import { pdsSettings } from './support/appview.js'
import { Reference } from './support/reference.js'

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
    const [reference, network] = await Promise.all([
      new Reference().start(t),
      new Network().start(t),
    ])
    const [cwd, alice] = [scratchFolder(t), network.user()]
    const env = await settings(t, network, {
      ...pdsSettings(reference),
      DATABASE_URL: await empty(t),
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
    const command = (...args) => cli(t, ['community', ...args], env, { cwd })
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
    const cures = stdout.match(/(?<=coves-appview community )\w+ [\w.-]+( did:\S+)?/g).sort()
    t.equal(code, 1)
    t.strictSame(cures, [
      ...['edited', 'later', 'latest'].map((name) => `adopt c-${name}.coves.test`),
      'delete c-deleted.coves.test',
      'takedown c-hidden.coves.test',
      `transfer c-handed.coves.test ${heir.did}`,
    ])
    for (const cure of cures) {
      const [verb, HANDLE] = cure.split(' ')
      if (verb === 'adopt') await runDocumented('community adopt', cwd, { ...env, HANDLE })
      else t.has(await command(...cure.split(' ')), { code: 0 }, cure)
    }
    t.match(stdout, `${spam.did} is missing here, and taken down on the PDS`)
    const subject = { $type: 'com.atproto.admin.defs#repoRef', did: spam.did }
    const lifted = { subject, takedown: { applied: false } }
    await reference.api.admin.updateSubjectStatus(lifted, reference.asAdmin)
    await runDocumented('community adopt', cwd, { ...env, HANDLE: spam.did })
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
  })
}
