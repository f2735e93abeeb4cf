// coves-appview, installed outside the checkout.
import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { publint } from 'publint'
import t from 'tap'
import { settings } from '../helpers/build.js'
import { nsidOf } from '../helpers/client.js'
import { recordCodes } from '../helpers/codes.js'
import { examplesIn, follow, withServerPackage } from '../helpers/examples.js'
import { imageInput, png } from '../helpers/images.js'
import { CHECKOUT, install, ON_NODE_24, run, SHELL_ENV, startServing } from '../helpers/install.js'
import { assertJourney } from '../helpers/journey.js'
import { Key, respell } from '../helpers/keys.js'
import { eventually, freePort } from '../helpers/loopback.js'
import { Network } from '../helpers/network.js'
import { scratchFolder } from '../helpers/stores.js'
import { Reference } from '../interop/support/reference.js'

const PING = 'com.example.ping'
const reference = await new Reference().start(t)

// A repository of the working tree, so that uncommitted changes are checked too. Packing runs the
// build, which must not write to the checkout's dist/ while other tests read it.
const repository = scratchFolder(t)
const list = ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard']
for (const path of (await run(list, { cwd: CHECKOUT })).split('\0')) {
  if (path && existsSync(join(CHECKOUT, path))) cpSync(join(CHECKOUT, path), join(repository, path))
}
const identity = ['-c', 'user.name=Test', '-c', 'user.email=test@coves.test']
for (const args of [
  ['init'],
  ['add', '.'],
  [...identity, 'commit', '--no-gpg-sign', '-m', 'All'],
]) {
  await run(['git', ...args], { cwd: repository })
}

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
  return { ...started, getOutput: () => started.output, alice }
}

/** Compiles the README's examples in the project, and runs the first. */
async function assertGuards(t, cwd) {
  await run(['npm', 'install', 'fastify', 'ioredis', '@types/node@20'], { cwd })
  const [first, ...others] = examplesIn('README.md')
    .filter(({ language }) => language === 'ts')
    .map(({ code }) => withServerPackage(code))
  // Only the addresses change: the reference network is on loopback.
  const local = `plcUrl: '${reference.plcUrl}', allowPrivateNetwork: true`
  const example = first
    .replace('Fastify()', 'Fastify({ logger: true })')
    .replace(/\bdid: 'did:web:/, `${local}, $&`)
    .replace('port: 3000', `host: '127.0.0.1', port: ${await freePort()}`)
  const files = [example, ...others].map((code, index) => {
    writeFileSync(join(cwd, `example${index}.mts`), code)
    return `example${index}.mts`
  })
  cpSync(join(CHECKOUT, 'test/fixtures/program-0.2.0.mts'), join(cwd, 'released.mts'))
  const program = readFileSync(join(CHECKOUT, 'test/fixtures/program-0.3.0.mts'), 'utf8')
  writeFileSync(join(cwd, 'released-0.3.0.mts'), withServerPackage(program))
  const tsc = [join(CHECKOUT, 'node_modules/.bin/tsc'), '--strict', '--module', 'nodenext']
  const complaints = await run([...tsc, ...files, 'released.mts', 'released-0.3.0.mts'], {
    cwd,
  }).catch(({ stdout }) => stdout)
  t.equal(complaints, '', 'the examples compile, and so do programs written for earlier releases')

  const { server } = await startServing(t, [process.execPath, 'example0.mjs'], {
    cwd,
    env: SHELL_ENV,
  })
  const ping = (token) =>
    server.send(`/xrpc/${PING}`, {
      method: 'POST',
      headers: token && { authorization: `Bearer ${token}` },
    })
  const { agent, did, token: session } = await reference.signUp()
  const aud = 'did:web:feed.example#bsky_fg'
  const { token } = (await agent.com.atproto.server.getServiceAuth({ aud, lxm: PING })).data
  t.has(await ping(), { status: 401 })
  t.has(await ping(token), { status: 200, body: { did } })
  t.has(await ping(token), { status: 401 }, 'a replay')
  t.has(await ping(session), { status: 200, body: { did } })
}

t.test('from npm pack', async (t) => {
  const project = scratchFolder(t)
  symlinkSync(join(CHECKOUT, 'node_modules'), join(repository, 'node_modules'))
  mkdirSync(join(repository, 'dist'))
  writeFileSync(join(repository, 'dist/moved.js'), '')
  const pack = ['npm', 'pack', '--json', '--pack-destination', project]
  const [{ filename, files }] = JSON.parse(await run(pack, { cwd: repository }))
  const tarball = join(project, filename)
  const stray = files.filter(({ path }) => /^(test|data|src|\.ci)\/|^\.env$|moved/.test(path))
  t.strictSame(stray, [], 'no sources, tests, data, secrets or earlier output are packed')

  await follow(t, 'docs/server/embedding.md', { cwd: project })
  const pkgDir = join(project, 'node_modules/coves-appview')
  const { messages } = await publint({ pkgDir, pack: false, strict: true, level: 'warning' })
  t.strictSame(messages, [], 'publint')
  const entries = ['', '/core', '/redis', '/express', '/hono', '/xrpc-server', '/testing']
  const attw = [join(CHECKOUT, 'node_modules/.bin/attw'), tarball, '--entrypoints', 'testing']
  const report = await run([...attw, ...entries.map((entry) => `auth${entry}`)])
  t.match(report, 'No problems found', "the guard's types resolve in every kind of project")

  await t.test('on this Node', async (t) => {
    t.notMatch((await assertServes(t, project)).output, FALLBACK_WARNING)
  })

  await t.test('every kind of token passes, and every part loads', async (t) => {
    const options = (env) => ({ cwd: project, env: { PATH: SHELL_ENV.PATH, ...env } })
    const command = join(project, 'node_modules/.bin/coves-appview')
    const { env, alice } = await assertJourney(t, (env) => startServing(t, [command], options(env)))
    const cli = (args) => run([command, ...args], options(env))
    t.match(await cli(['check-token', alice.service(nsidOf('create'))]), alice.did)
    t.match(await cli(['community', 'list']), 'c-oauth.coves.test')
    t.match(await cli(['revoke', 'did', alice.did]), alice.did)
  })

  await t.test('the test network needs no development package', async (t) => {
    const code = `const network = await (await import('coves-appview/testing')).startTestNetwork()
      console.log(network.user('alice').serviceToken({ aud: 'did:web:a.test', lxm: 'a.b.c' }))
      await network.close()`
    const command = [process.execPath, '--input-type=module', '--eval', code]
    t.match(await run(command, { cwd: project }), /^eyJ/)
  })

  await t.test('on Node 24', async (t) => {
    const PATH = ON_NODE_24.PATH
    const options = { cwd: project, env: { ...SHELL_ENV, PATH } }
    t.match(await run(['npx', '--call', 'node --version'], options), /^v24\./)
    t.notMatch((await assertServes(t, project, PATH)).output, FALLBACK_WARNING)
  })

  await t.test('with --omit=optional, node:crypto verifies ES256K', async (t) => {
    const lean = await install(t, '--omit=optional', tarball)
    const { server, output, getOutput, alice } = await assertServes(t, lean)
    t.match(output, FALLBACK_WARNING)
    const token = alice.service(nsidOf('getSession'))
    t.has(await server.call('getSession', respell(token)), { status: 200 })
    const signedByAnother = new Key('ES256K').jwt(
      {},
      JSON.parse(Buffer.from(token.split('.')[1], 'base64url')),
    )
    t.has(await server.call('getSession', signedByAnother), { status: 401 })

    const upload = await server.call('create', alice, { name: 'a', ...imageInput('avatar', png()) })
    t.match(
      upload,
      { status: 500, body: { message: '--include=optional' } },
      'sharp is optional too',
    )
    const findLine = () => /^.+"reason":"sharp_missing".+$/m.exec(getOutput())?.[0]
    recordCodes(JSON.parse(await eventually(findLine)))
  })

  await t.test("the README's lines guard a route", (t) => assertGuards(t, project))
})

t.test('from a git URL', async (t) => {
  const project = await install(t, `git+file://${repository}`)
  await assertServes(t, project)
  await assertGuards(t, project)
})
