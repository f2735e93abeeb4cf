import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, openSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { OperatorError } from '#src/lib/errors.js'
import { manifest } from '#src/manifest.js'
import { build } from '../helpers/build.js'
import { Client } from '../helpers/client.js'
import { eventually, freePort, Site, status } from '../helpers/loopback.js'
import { cli, launch, spawnServer, withoutTap } from '../helpers/process.js'
import { scratchFolder } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const plc = await new Site().start(t)
const env = { PLC_DIRECTORY_URL: plc.url }

t.test('with no subcommand it serves, with settings from .env, until a signal', async (t) => {
  const cwd = scratchFolder(t)
  const port = await freePort()
  writeFileSync(join(cwd, '.env'), `PORT=${port}\nAUTH_STRCT=hunter2\n`)
  const run = await spawnServer(t, { ...env, COMMUNITY_CREATOR: 'hunter2' }, { cwd })
  t.equal((await run.server.send('/')).body.did, `did:web:localhost%3A${port}`)
  t.ok(existsSync(join(cwd, 'data/coves.sqlite')))
  t.has(await run.server.send('/health/live'), { status: 200, body: { version: manifest.version } })
  t.equal(await run.stop('SIGINT'), 0)

  const lines = run.stdout.trim().split('\n')
  t.match(lines.map((line) => JSON.parse(line)).slice(0, 3), [
    { level: 40, msg: /^AUTH_STRCT .+ AUTH_STRICT\?$/ },
    { level: 40, msg: /^COMMUNITY_CREATOR .+ COMMUNITY_CREATORS\?$/ },
    { msg: `serving http://localhost:${port} as did:web:localhost%3A${port} on SQLite` },
  ])
  t.notMatch(run.stdout + run.stderr, 'hunter2')
})

t.test('a start that fails still names the misspelt setting', async (t) => {
  const run = await cli(t, [], { ...env, PDS_URL: plc.url, ENCRYPTON_KEY: 'hunter2' })
  t.match(run, { code: 1, stderr: /^Warning: ENCRYPTON_KEY .+\nENCRYPTION_KEY is required/ })
})

t.test('what stops the start is one line that names the setting', async (t) => {
  t.match(await cli(t, [], { ...env, PORT: plc.port }), { code: 1, stderr: /^.*PORT.*\n$/ })
  for (const [name, value] of [
    ['PORT', 'eighty'],
    ['METRICS_PORT', String(plc.port)],
    ['DATABASE_URL', 'sqlite:.'],
    ['DATABASE_URL', `postgres://127.0.0.1:${await freePort()}/none`],
    ['REDIS_URL', `redis://127.0.0.1:${await freePort()}`],
  ]) {
    const message = new RegExp(`^.*${name}.*$`)
    t.type(await t.rejects(build(t, { [name]: value }), { message }), OperatorError)
  }
})

t.test('--help, --version and a mistyped command', async (t) => {
  t.match(await cli(t, ['--help'], env), {
    code: 0,
    stdout: /serve.*check-token.*revoke.*copy-database/s,
  })
  t.match(await cli(t, ['--version'], env), { code: 0, stdout: `${manifest.version}\n` })
  t.match(await cli(t, ['check-tokn'], env), { code: 1, stderr: 'unknown command' })
})

t.test('npm run dev prints a curl command that passes full verification', async (t) => {
  const run = launch(t, [], { PORT: await freePort() }, { script: 'dev/main.js' })
  const [, url, authorization, body] = await eventually(() =>
    /^curl -X POST (\S+) -H "Authorization: (.+)" -d '(.+)'$/m.exec(run.stdout),
  )
  const { origin, pathname } = new URL(url)
  const post = (authorization) =>
    new Client(t, origin).send(pathname, { method: 'POST', headers: { authorization }, body })
  t.equal((await post(authorization.slice(0, -4))).status, 401)
  t.equal((await post(authorization)).status, 200)
})

const needsFullDisk = { skip: !existsSync('/dev/full') && 'needs /dev/full' }

t.test(
  'with its output on a full disk, a server serves and a command fails',
  needsFullDisk,
  async (t) => {
    const [cwd, PORT] = [scratchFolder(t), await freePort()]
    function start(...args) {
      const command = [process.execPath, fileURLToPath(import.meta.resolve('#src/cli.js')), ...args]
      const stdio = ['ignore', openSync('/dev/full', 'w'), 'pipe']
      const child = spawn(...withoutTap(command), { cwd, env: { ...env, PORT }, stdio })
      t.teardown(() => void child.kill('SIGKILL'))
      return { child, ended: Promise.all([once(child, 'exit'), text(child.stderr)]) }
    }
    const { child, ended } = start()
    const server = new Client(t, `http://127.0.0.1:${PORT}`)
    await eventually(() => server.send('/health').catch(() => {}), 30_000)
    for (const _call of [1, 2, 3]) t.has(await server.call('list'), { status: 200 })
    t.strictSame(await start('revoke', 'block', 'did:web:a.test').ended, [
      [1, null],
      'standard output cannot be written: ENOSPC\n',
    ])
    child.kill()
    t.match(await ended, [[0, null], /^Log lines are being dropped: .+ENOSPC.+\n$/])
  },
)

t.test(
  'it logs what is wrong, and serves when its log is not read or its reader is gone',
  async (t) => {
    const pds = await new Site().start(t)
    const description = { did: 'did:web:localhost', availableUserDomains: ['.coves.test'] }
    const refuse = status(401, { error: 'AuthenticationRequired' })
    pds.override = (request, response) =>
      request.path.endsWith('describeServer') ? description : refuse(request, response)
    const run = await spawnServer(t, {
      ...env,
      PORT: '0',
      HTTPS_PROXY: 'http://a:hunter2@127.0.0.1:1',
      INSTANCE_DOMAIN: 'coves.test',
      PDS_URL: pds.url,
      PDS_ADMIN_PASSWORD: 'hunter2',
      ENCRYPTION_KEY: Buffer.alloc(32).toString('base64'),
    })
    await t.resolves(eventually(() => /"level":40.+PDS_ADMIN_PASSWORD/.test(run.stdout)))
    t.match(run.stdout, /"level":40.+HTTPS_PROXY: ignored/)
    t.notMatch(run.stdout, 'hunter2')
    run.child.stdout.pause()
    // More than a pipe holds.
    const calls = Array.from({ length: 1500 }, () => run.server.send(`/${'x'.repeat(128)}`))
    t.strictSame(new Set((await Promise.all(calls)).map(({ status }) => status)), new Set([404]))
    run.child.stdout.destroy()
    await eventually(
      async () => (await run.server.send('/health')) && run.stderr.includes('dropped'),
    )
    t.has(await run.server.call('list'), { status: 200 })
    t.equal(await run.stop('SIGTERM'), 0)
  },
)

t.test('the start warns of an admin password that the PDS rejects', async (t) => {
  const pds = await new Site().start(t)
  const refuse = status(401, { error: 'AuthenticationRequired' })
  pds.override = (request, response) =>
    request.headers.authorization ? refuse(request, response) : { availableUserDomains: [] }
  const run = await spawnServer(t, {
    ...env,
    PDS_URL: pds.url,
    PDS_ADMIN_PASSWORD: 'hunter2',
    ENCRYPTION_KEY: Buffer.alloc(32).toString('base64'),
    INSTANCE_DOMAIN: 'localhost',
  })
  await eventually(() => run.stdout.includes('INSTANCE_DOMAIN'))
  t.match(run.stdout, /INSTANCE_DOMAIN.+refuses PDS_ADMIN_PASSWORD/, 'beside a wrong domain')
  t.notMatch(run.stdout + run.stderr, 'hunter2')
})
