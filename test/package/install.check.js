import { cpSync, existsSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { settings } from '../helpers/build.js'
import { nsidOf } from '../helpers/client.js'
import { CHECKOUT, install, node24, run, SHELL_ENV, startServing } from '../helpers/install.js'
import { Key, respell } from '../helpers/keys.js'
import { Network } from '../helpers/network.js'
import { scratchFolder } from '../helpers/stores.js'

const FALLBACK_WARNING = 'secp256k1 package did not load'

/** Runs `npx coves-appview` in the project, and creates a community with an ES256K token. */
async function assertServes(t, cwd, PATH = SHELL_ENV.PATH) {
  const network = await new Network().start(t)
  const given = await settings(t, network, { DATABASE_URL: '', REDIS_URL: '' })
  // With --no, a broken install fails instead of being fetched by name.
  const started = await startServing(t, ['npx', '--no', 'coves-appview'], {
    cwd,
    env: { HOME: SHELL_ENV.HOME, PATH, ...given },
  })
  const [alice, name] = [network.user(), `n${Date.now()}`]
  const { did: community } = await started.server.ok('create', alice, { name })
  t.has(await started.server.ok('get', alice, { community }), { name, createdBy: alice.did })
  t.ok(existsSync(join(cwd, 'data/coves.sqlite')), "the data is in the user's folder")
  t.equal(
    (await started.server.send('/assets/swagger-ui.css')).status,
    200,
    'the page has its files',
  )
  return { ...started, alice }
}

t.test('from npm pack', async (t) => {
  const folder = scratchFolder(t)
  const pack = ['npm', 'pack', '--json', '--pack-destination', folder]
  const [{ filename, files }] = JSON.parse(await run(pack, { cwd: CHECKOUT }))
  const stray = files.filter(({ path }) => /^(test|data|src|\.ci)\/|^\.env$/.test(path))
  t.strictSame(stray, [], 'no sources, tests, data or secrets are packed')
  const project = await install(t, join(folder, filename))

  await t.test('on this Node', async (t) => {
    t.notMatch((await assertServes(t, project)).output, FALLBACK_WARNING)
  })

  await t.test('the test network needs no development package', async (t) => {
    const code = `const network = await (await import('coves-appview/testing')).startTestNetwork()
      console.log(network.user('alice').serviceToken({ aud: 'did:web:a.test', lxm: 'a.b.c' }))
      await network.close()`
    const command = [process.execPath, '--input-type=module', '--eval', code]
    t.match(await run(command, { cwd: project }), /^eyJ/)
  })

  await t.test('on Node 24', async (t) => {
    const PATH = `${dirname(await node24(t))}:${SHELL_ENV.PATH}`
    const options = { cwd: project, env: { ...SHELL_ENV, PATH } }
    t.match(await run(['npx', '--call', 'node --version'], options), /^v24\./)
    t.notMatch((await assertServes(t, project, PATH)).output, FALLBACK_WARNING)
  })

  await t.test('with --omit=optional, node:crypto verifies ES256K', async (t) => {
    const lean = await install(t, '--omit=optional', join(folder, filename))
    const { server, output, alice } = await assertServes(t, lean)
    t.match(output, FALLBACK_WARNING)
    const token = alice.service(nsidOf('getSession'))
    t.has(await server.call('getSession', respell(token)), { status: 200 })
    const signedByAnother = new Key('ES256K').jwt(
      {},
      JSON.parse(Buffer.from(token.split('.')[1], 'base64url')),
    )
    t.has(await server.call('getSession', signedByAnother), { status: 401 })
  })
})

t.test('from a git URL', async (t) => {
  // A repository of the working tree, so that uncommitted changes are checked too.
  const repository = scratchFolder(t)
  const list = ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard']
  for (const path of (await run(list, { cwd: CHECKOUT })).split('\0')) {
    if (path && existsSync(join(CHECKOUT, path)))
      cpSync(join(CHECKOUT, path), join(repository, path))
  }
  const identity = ['-c', 'user.name=Test', '-c', 'user.email=test@coves.test']
  for (const args of [
    ['init'],
    ['add', '.'],
    [...identity, 'commit', '--no-gpg-sign', '-m', 'All'],
  ]) {
    await run(['git', ...args], { cwd: repository })
  }
  await assertServes(t, await install(t, `git+file://${repository}`))
})
