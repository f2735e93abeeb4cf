// coves-auth, installed outside the checkout.
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { build as bundle } from 'esbuild'
import { publint } from 'publint'
import t from 'tap'
import { examplesIn, follow } from '../helpers/examples.js'
import { CHECKOUT, install, packAuth, run, SHELL_ENV, startServing } from '../helpers/install.js'
import { Key } from '../helpers/keys.js'
import { Network } from '../helpers/network.js'
import { scratchFolder } from '../helpers/stores.js'

const README = 'docs/guard/manual.md'
const PING = 'com.example.ping'
const { version } = JSON.parse(readFileSync(join(CHECKOUT, 'package.json')))
const tarball = await packAuth(t)
const [alone, withFastify] = [await install(t, tarball), await install(t, 'fastify', tarball)]

const evaluate = (cwd, code, type = 'module') =>
  run([process.execPath, `--input-type=${type}`, '--eval', code], { cwd })

/** Resolves to the compiler's complaints. */
function typeCheck(cwd, ...args) {
  const tsc = [join(CHECKOUT, 'node_modules/.bin/tsc'), '--noEmit', '--strict']
  return run([...tsc, '--module', 'nodenext', ...args], { cwd }).catch(({ stdout }) => stdout)
}

t.test('the tarball holds the guard and its README, and nothing of the server', async (t) => {
  t.equal(basename(tarball), `coves-auth-${version}.tgz`)
  const allowed =
    /^package\/(package\.json|README\.md|dist\/(chunk-\w+|plugins\/auth|src\/errors|src\/(auth|identity|net|encoding|testing)\/.+)\.(js|d\.ts))$/
  const files = (await run(['tar', '-tzf', tarball])).trim().split('\n')
  t.strictSame(
    files.filter((path) => !allowed.test(path)),
    [],
  )

  const installed = join(alone, 'node_modules/coves-auth')
  const { messages } = await publint({
    pkgDir: installed,
    pack: false,
    strict: true,
    level: 'warning',
  })
  t.strictSame(messages, [], 'publint')
})

t.test('with no framework, every entry point loads, by import and by require', async (t) => {
  t.notOk(existsSync(join(alone, 'node_modules/fastify')), 'Fastify is optional')
  const entries = {
    '': 'default',
    '/core': 'createAuth',
    '/redis': 'redisStore',
    '/testing': 'startTestNetwork',
  }
  for (const [type, load] of Object.entries({ module: 'await import', commonjs: 'require' })) {
    const kinds = Object.entries(entries).map(
      ([path, name]) => `typeof (${load}('coves-auth${path}')).${name}`,
    )
    t.equal(
      await evaluate(alone, `console.log(${kinds})`, type),
      'function function function function\n',
      type,
    )
  }

  writeFileSync(
    join(alone, 'types.mts'),
    `import { type Auth, createAuth } from 'coves-auth/core'
    import 'coves-auth/redis'
    import 'coves-auth/testing'
    const result = await createAuth({ did: 'did:web:a.test' }).verify(new Request('http://a.test'))
    export const outcome: Auth | undefined | number = result.ok ? result.auth : result.status
    // @ts-expect-error
    createAuth({ did: 'did:web:a.test', credentials: ['password'] })`,
  )
  const nodeTypes = ['--typeRoots', join(CHECKOUT, 'node_modules/@types'), '--types', 'node']
  t.equal(await typeCheck(alone, ...nodeTypes, 'types.mts'), '', 'and its types need no other')
})

t.test("the README's examples", async (t) => {
  const cwd = scratchFolder(t)
  writeFileSync(join(cwd, 'package.json'), '{"private": true}')
  cpSync(tarball, join(cwd, basename(tarball)))
  t.match(await follow(t, README, { cwd }), /^\S+ pass 2$/m, 'its own tests pass')

  await run(['npm', 'install', '@types/express', '@types/node@20'], { cwd })
  const apps = examplesIn(README).flatMap(({ file }) => (file?.endsWith('-app.mjs') ? file : []))
  const asJs = ['--allowJs', '--checkJs', '--noImplicitAny', 'false', '--skipLibCheck']
  t.equal(await typeCheck(cwd, ...asJs, ...apps), '', 'they are well typed')

  const loopback = "0, '127.0.0.1'"
  for (const [name, listen] of Object.entries({
    fastify: `(await app.ready()).server.listen(${loopback})`,
    express: `app.listen(${loopback})`,
    hono: `(await import('@hono/node-server')).createAdaptorServer(app).listen(${loopback})`,
    xrpc: `app.listen(${loopback})`,
  })) {
    await t.test(name, async (t) => {
      const network = await new Network().start(t)
      const options = { did: network.audience, plcUrl: network.plc.url, allowPrivateNetwork: true }
      const code = `const app = await (await import('./${name}-app.mjs')).createApp(${JSON.stringify(options)})
        const server = ${listen}
        server.on('listening', () => console.log('listening at http://127.0.0.1:' + server.address().port))`
      const command = [process.execPath, '--input-type=module', '--eval', code]
      const started = await startServing(t, command, { cwd, env: SHELL_ENV })
      await assertGuards(t, started.server, network)
      t.notMatch(started.output, 'Warning')
    })
  }
})

async function assertGuards(t, server, network) {
  const alice = network.user()
  const send = (headers) => server.send(`/xrpc/${PING}`, { method: 'POST', headers })
  const ping = (token) => send({ authorization: `Bearer ${token}` })
  const passed = { status: 200, body: { did: alice.did } }
  const refused = {
    status: 401,
    body: { error: 'AuthenticationRequired' },
    headers: { 'www-authenticate': String },
  }

  const once = alice.service(PING)
  for (const token of [once, alice.oauth(), alice.session()]) t.match(await ping(token), passed)
  t.match(await send(), refused, 'no token')
  t.match(await ping(once), refused, 'a replay')
  t.match(await ping(alice.service('com.example.other')), refused, 'another method')
  t.match(await ping(alice.oauth({ scope: 'atproto' })), {
    status: 403,
    body: { error: 'InsufficientScope' },
  })

  const key = new Key()
  const bound = alice.oauth({ cnf: { jkt: key.thumbprint } })
  const htu = `https://${network.audience.slice('did:web:'.length)}/xrpc/${PING}`
  const prove = (nonce) =>
    send({ authorization: `DPoP ${bound}`, dpop: key.proof(bound, { htm: 'POST', htu, nonce }) })
  const nonce = (await prove()).headers['dpop-nonce']
  t.match(await prove(nonce), { ...passed, headers: { 'dpop-nonce': String } }, 'DPoP')

  await network.plc.close()
  const outage = { status: 503, headers: { 'retry-after': String } }
  t.match(await ping(network.user().service(PING)), outage, 'the directory is away')
}

t.test('in a bundle', async (t) => {
  // Two guards, and tokens that reach each part that loads late.
  const contents = `
    import plugin from 'coves-auth'
    import { createAuth } from 'coves-auth/core'
    import { redisStore } from 'coves-auth/redis'
    import { Key, startTestNetwork } from 'coves-auth/testing'
    const [did, lxm, warnings, outcomes] = ['did:web:a.test', '${PING}', [], []]
    process.on('warning', ({ message }) => warnings.push(message))
    startTestNetwork().then(async (network) => {
      const [alice, url] = [network.user('alice'), 'https://a.test/xrpc/' + lxm]
      const [auth] = [1, 2].map(() => createAuth({ did, plcUrl: network.plcUrl }))
      async function verify(headers) {
        const result = await auth.verify(new Request(url, { headers }), { ip: '127.0.0.1' })
        outcomes.push(result.auth?.kind ?? result.reason)
        return result.headers['dpop-nonce']
      }
      const [good, other] = [1, 2].map(() => alice.serviceToken({ aud: did, lxm }))
      const forged = other.replace(/[^.]+$/, good.split('.')[2])
      const scoped = alice.oauthToken({ scope: 'atproto rpc:' + lxm + '?aud=*' })
      for (const token of [good, forged, scoped, alice.sessionToken()]) {
        await verify({ authorization: 'Bearer ' + token })
      }
      const key = new Key()
      const bound = alice.oauthToken({ cnf: { jkt: key.thumbprint } })
      const prove = (nonce) =>
        verify({ authorization: 'DPoP ' + bound, dpop: key.proof(bound, { htm: 'GET', htu: url, nonce }) })
      await prove(await prove())
      console.log(JSON.stringify({ outcomes, warnings, others: [typeof plugin, typeof redisStore] }))
      await network.close()
    })`
  const outcomes = ['service', 'bad_signature', 'oauth', 'session', 'dpop_nonce', 'oauth']
  for (const [format, file] of Object.entries({ esm: 'bundle.mjs', cjs: 'bundle.cjs' })) {
    for (const minify of [false, true]) {
      const elsewhere = scratchFolder(t)
      const stdin = { contents, resolveDir: alone }
      const outfile = join(elsewhere, file)
      await bundle({
        stdin,
        outfile,
        format,
        minify,
        bundle: true,
        platform: 'node',
        logLevel: 'error',
      })
      cpSync(outfile, join(alone, file))
      const start = async (cwd) => JSON.parse(await run([process.execPath, file], { cwd }))
      const name = `${format}${minify ? ', minified' : ''}`
      const others = ['function', 'function']
      t.strictSame(
        await start(alone),
        { outcomes, others, warnings: [] },
        `${name}, beside secp256k1`,
      )
      const { warnings, ...rest } = await start(elsewhere)
      t.strictSame(rest, { outcomes, others }, `${name}, with no node_modules`)
      t.match([warnings.length, ...warnings], [1, /secp256k1 package did not load/], 'warns once')
    }
  }
})

t.test('in a bundle with Fastify', async (t) => {
  const contents = `
    import auth from 'coves-auth'
    import { startTestNetwork } from 'coves-auth/testing'
    import Fastify from 'fastify'
    startTestNetwork().then(async (network) => {
      const [app, did, lxm] = [Fastify(), 'did:web:a.test', '${PING}']
      await app.register(auth, { did, plcUrl: network.plcUrl })
      app.get('/xrpc/' + lxm, { config: { auth: 'required' } }, async ({ auth }) => auth.kind)
      const authorization = 'Bearer ' + network.user('alice').serviceToken({ aud: did, lxm })
      const { body } = await app.inject({ url: '/xrpc/' + lxm, headers: { authorization } })
      console.log(body, app.hasPlugin('coves-appview/auth'))
      await Promise.all([app.close(), network.close()])
    })`
  // Fastify itself needs this line in an ES module.
  const esm =
    "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);"
  for (const [format, file, js] of [
    ['esm', 'app.mjs', esm],
    ['cjs', 'app.cjs', ''],
  ]) {
    const outfile = join(scratchFolder(t), file)
    const stdin = { contents, resolveDir: withFastify }
    await bundle({
      stdin,
      outfile,
      format,
      banner: { js },
      bundle: true,
      platform: 'node',
      logLevel: 'error',
    })
    t.equal(await run([process.execPath, outfile]), 'service true\n', format)
  }
})

t.test('its weight, beside @fastify/jwt', async (t) => {
  const folders = {
    '@fastify/jwt': await install(t, 'fastify', '@fastify/jwt'),
    'coves-auth': withFastify,
  }
  const weights = []
  for (const cwd of Object.values(folders)) {
    const { packages } = JSON.parse(readFileSync(join(cwd, 'node_modules/.package-lock.json')))
    const kilobytes = Number.parseInt(await run(['du', '-sk', 'node_modules'], { cwd }), 10)
    weights.push({
      megabytes: kilobytes / 1024,
      packages: Object.keys(packages).length,
      ms: Infinity,
    })
  }
  // The least of several runs, in turn, since other work on the machine only adds time.
  const time = (name) => `await import('fastify')
    const start = performance.now()
    await import('${name}')
    console.log(performance.now() - start)`
  const [peer, ours] = weights
  for (let round = 0; round < 7 || (round < 30 && ours.ms > 3 * peer.ms); round++) {
    for (const [index, [name, cwd]] of Object.entries(folders).entries()) {
      weights[index].ms = Math.min(weights[index].ms, Number(await evaluate(cwd, time(name))))
    }
  }
  const beside = (key, digits) =>
    `${ours[key].toFixed(digits)} ${key} beside ${peer[key].toFixed(digits)}`
  t.ok(ours.megabytes <= 2 * peer.megabytes, beside('megabytes', 1))
  t.ok(ours.packages <= peer.packages + 5, beside('packages', 0))
  t.ok(ours.ms <= 3 * peer.ms, `import: ${beside('ms', 1)}`)
})
