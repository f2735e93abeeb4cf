import { TABLES } from '#src/database/schema.js'
import { build } from '../helpers/build.js'
import { runCommand } from '../helpers/community-commands.js'
import { rowsOf } from '../helpers/databases.js'
import { imageInput, png } from '../helpers/images.js'
import { cli } from '../helpers/process.js'
import t from '../helpers/tap.js'

async function start(t) {
  const built = await build(t)
  const { server, env, alice, bob } = built
  const { did } = await server.ok('create', alice, {
    name: 'spam',
    ...imageInput('avatar', png(1)),
  })
  await server.ok('create', bob, { name: 'fine', visibility: 'private' })
  await server.ok('subscribe', bob, { community: did })
  const run = async (...args) => {
    const { code, stdout, stderr } = await runCommand(env, ...args)
    return code === 0 ? stdout : `${code}: ${stderr}`
  }
  return { ...built, did, input: { community: did }, run }
}

t.test('a takedown hides everything at once, and a restore loses nothing', async (t) => {
  const { server, alice, bob, did, input, run } = await start(t)
  const view = await server.ok('get', bob, input)
  const { pathname, search } = new URL(view.avatar)
  const shown = async () => [
    (await server.call('get', alice, input)).status,
    (await server.send(pathname + search)).status,
    (await server.send('/.well-known/atproto-did', { headers: { host: view.handle } })).status,
    (await server.ok('list', undefined)).communities.length,
    (await server.ok('list', bob, { subscribed: true })).communities.length,
    (await server.ok('search', undefined, { q: 'spam' })).communities.length,
  ]
  t.strictSame(await shown(), [200, 200, 200, 1, 1, 1])

  t.equal(await run('takedown', '!spam@coves.test'), 'Taken down: c-spam.coves.test\n')
  t.strictSame(await shown(), [404, 404, 404, 0, 0, 0])
  for (const method of ['update', 'delete', 'subscribe', 'unsubscribe']) {
    t.has(
      await server.call(method, method === 'unsubscribe' ? bob : alice, input),
      { status: 404 },
      method,
    )
  }
  t.equal(await server.outcome('create', bob, { name: 'spam' }), 'NameTaken')
  t.equal(
    await run('list', '--creator', alice.did),
    `${did}  c-spam.coves.test  takedown   local   1  ${alice.did}\n`,
  )

  t.equal(await run('restore', 'spam'), 'Restored: c-spam.coves.test\n')
  t.strictSame(await shown(), [200, 200, 200, 1, 1, 1])
  t.strictSame(await server.ok('get', bob, input), view)
})

t.test('transfer, then delete, which may be run again', async (t) => {
  const { server, env, alice, bob, input, run } = await start(t)
  t.match(await run('transfer', 'spam', 'bob'), /^1: give a DID/)
  const transferred = await cli(t, ['community', 'transfer', 'spam', bob.did], env)
  t.match(transferred, { code: 0, stdout: /^Transferred/ })
  t.equal(await server.outcome('update', alice, input), 'NotAuthorized')
  await server.ok('update', bob, { ...input, description: 'Mine' })
  t.has(await server.ok('get', undefined, input), { createdBy: bob.did })

  t.match(await run('delete', 'spam'), /^Deleted/)
  t.match(await run('delete', 'spam'), /^Already deleted/)
  t.match(await run('takedown', 'spam'), /^1: there is no such community/)
  t.match(await run('list'), /^\S+ +c-fine.coves.test +private [^\n]+\n$/)
})

t.test('erase leaves a block, and the communities for the operator', async (t) => {
  const { server, env, bob, did, input, run } = await start(t)
  const tablesNaming = async () => {
    const names = []
    for (const table of Object.keys(TABLES)) {
      if (String(await rowsOf(env.DATABASE_URL, table)).includes(bob.did)) names.push(table)
    }
    return names
  }
  await server.ok('subscribe', bob.session(), input)
  await server.ok('revoke', bob.oauth())
  await cli(t, ['revoke', 'block', bob.did], env)
  t.match(await run('erase', did), /^1: that is c-spam.coves.test/)
  t.match(await run('erase', bob.did), /^Erased: .+\nThese communities .+\n\S+ +c-fine.coves.test/)

  t.has(await server.ok('get', undefined, input), { subscriberCount: 0 })
  // A block marks its account as inactive, and tells the other processes so through the change log.
  const ofTheBlock = ['revocations', 'inactive_accounts', 'identity_changes']
  t.strictSame(await tablesNaming(), ['communities', ...ofTheBlock])
  t.equal(await server.outcome('getSession', bob), 'blocked')
})
