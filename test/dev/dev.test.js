import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { startDevNetwork } from '#src/dev/network.js'
import { build } from '../helpers/build.js'
import { Client, GET_SESSION } from '../helpers/client.js'
import { eventually, freePort, Site } from '../helpers/loopback.js'
import { Network, randomDid } from '../helpers/network.js'
import { cli, spawnServer } from '../helpers/process.js'
import { scratchFolder } from '../helpers/stores.js'

const cwd = scratchFolder(t)
const PORT = await freePort()
const script = (...args) => cli(t, args, {}, { cwd, script: 'dev/main.js' })
const tokenOf = async (name) => (await script('token', name)).stdout.replace(/\n$/, '')
const realNetwork = await new Network().start(t)
const env = {
  PORT,
  INSTANCE_DID: realNetwork.audience,
  PLC_DIRECTORY_URL: realNetwork.plc.url,
  AUTH_ALLOW_PRIVATE_NETWORK: 'true',
  OVERLOAD_DELAY_MS: '0',
}
const community = 'mine'
let carol

async function start(t) {
  const dev = await spawnServer(t, env, { cwd, script: 'dev/main.js' })
  const [, alice] = await eventually(() => /Bearer (\S+)"/.exec(dev.stdout))
  return { dev, alice, server: new Client(t, `http://localhost:${PORT}`) }
}

t.test('tokens pass every check, and a refusal says why', async (t) => {
  const { dev, alice, server } = await start(t)
  carol = await tokenOf('carol')
  t.match(carol, /^[\w-]+\.[\w-]+\.[\w-]+$/)
  await server.ok('create', carol, { name: community })
  t.has(await server.call('update', alice, { community }), { status: 403 })
  const { did } = await server.ok('getSession', carol)
  t.match(await script('check-token', carol), { code: 0, stdout: `Accepted: ${did}` })

  t.strictSame(realNetwork.plc.requests, [], "a test user's DID is not looked up elsewhere")
  const real = realNetwork.user()
  for (const caller of [real, real.session(), real.oauth()]) {
    t.has(await server.ok('getSession', caller), { did: real.did })
  }
  const refusalOf = async (iss) => {
    const token = real.service(GET_SESSION, { iss })
    const { status, headers } = await server.call('getSession', token)
    return `${status} ${headers['auth-reason']}`
  }
  t.match(await refusalOf(randomDid()), /^401 did_not_found/)
  realNetwork.plc.override = (_request, response) => response.destroy()
  t.match(await refusalOf(randomDid()), /^503 /)
  realNetwork.plc.override = undefined

  const forged = carol.replace(/[^.]+$/, alice.split('.')[2])
  t.match(await server.call('getSession', forged), { headers: { 'auth-reason': 'bad_signature' } })
  await eventually(() => /INFO: 401 GET \/xrpc\/\S+getSession .*bad_signature/.test(dev.stdout))
  t.equal(await dev.stop('SIGINT'), 0)
})

t.test('with no server, there is no token', async (t) => {
  t.match(await script('token', 'bob'), {
    code: 1,
    stdout: /^$/,
    stderr: /^npm run dev is not run/,
  })
})

/** Starts the network and a server again on the same data, this time in the test's own process. */
async function restart(t) {
  const before = process.cwd()
  process.chdir(cwd)
  t.teardown(() => process.chdir(before))
  const network = await startDevNetwork(realNetwork.plc.url)
  t.teardown(() => network.close())
  const settings = {
    PLC_DIRECTORY_URL: network.plcUrl,
    DATABASE_URL: `sqlite:${join(cwd, 'data/coves.sqlite')}`,
    INSTANCE_DOMAIN: 'localhost',
  }
  return { network, server: (await build(t, settings, { network: realNetwork })).server }
}

t.test('a token outlives a restart', async (t) => {
  const { server } = await restart(t)
  t.has(await server.call('update', carol, { community }), { status: 200 })
})

t.test("a user stays the same when another program takes the network's port", async (t) => {
  const { port } = JSON.parse(readFileSync(join(cwd, 'data/dev.json')))
  const squatter = await new Site().listen(port)
  t.teardown(() => squatter.close())
  const readErrors = t.capture(console, 'error')
  const { network, server } = await restart(t)
  t.match(readErrors()[0].args[0], 'is taken')
  t.has(await server.call('update', network.issueToken('carol'), { community }), { status: 200 })
})
