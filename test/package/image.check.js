import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { settings } from '../helpers/build.js'
import { buildImage, IS_ROOT, isInContext } from '../helpers/dockerfile.js'
import { imageInput, png } from '../helpers/images.js'
import { NODE_24, run, startServing } from '../helpers/install.js'
import { freePort, Site, status } from '../helpers/loopback.js'
import { Network } from '../helpers/network.js'

const image = await buildImage(t, NODE_24)
const exec = (command, env) => run(command, image.processOptions(env))

function start(t, env) {
  const options = image.processOptions({ ...env, HOST: '127.0.0.1' })
  return startServing(t, [...image.entryPoint, ...image.command], options)
}

t.test('the image holds what serving needs, and no more', async (t) => {
  t.match([image.base, await exec(['node', '--version'])], [/^node:24-/, /^v24\./])
  t.strictSame(Object.keys(image.env).sort(), ['HOST', 'PATH'])
  t.equal(image.env.HOST, '0.0.0.0')
  const expected = ['bin', 'data', 'dist', 'lexicons', 'node_modules', 'package.json']
  t.strictSame(readdirSync(image.cwd), expected)

  const { devDependencies } = JSON.parse(readFileSync(join(image.cwd, 'package.json')))
  const isInstalled = (name) => existsSync(join(image.cwd, 'node_modules', name))
  t.strictSame(Object.keys(devDependencies).filter(isInstalled), [])
  t.strictSame(['.env', '.git/config', 'data/coves.sqlite', 'node_modules'].filter(isInContext), [])
})

t.test('its user cannot change the code', { skip: !IS_ROOT && 'needs root' }, async (t) => {
  t.equal(await exec(['id', '-u']), '1000\n')
  t.equal(await exec(['find', '.', '-writable']), './data\n')
})

t.test('it serves, takes commands, stops on SIGTERM and keeps its data', async (t) => {
  const network = await new Network().start(t)
  const env = await settings(t, network, { DATABASE_URL: '', REDIS_URL: '' })
  const [alice, bob] = [network.user(), network.user()]
  const first = await start(t, env)
  const input = { name: 'gaming', ...imageInput('avatar', png(0, 2_000_000)) }
  const { did: community } = await first.server.ok('create', alice, input)
  const { pathname, search } = new URL((await first.server.ok('get', alice, { community })).avatar)
  const avatar = await first.server.send(pathname + search)
  t.ok(avatar.status === 200 && avatar.body.length <= 1_000_000, 'sharp has shrunk the avatar')
  t.has(await first.server.send('/', { headers: { accept: 'text/html' } }), { status: 200 })
  t.notMatch(first.output, 'secp256k1 package did not load')
  t.ok(statSync(join(image.volume, 'coves.sqlite')).isFile(), 'the database is in the volume')
  t.match(await exec(['coves-appview', 'revoke', 'block', bob.did], env), bob.did)

  first.child.kill('SIGTERM')
  t.strictSame(await first.closed, [0, null])
  const { server } = await start(t, env)
  t.has(await server.ok('get', alice, { community }), { name: 'gaming' })
  t.has(await server.call('getSession', bob), { status: 401 })
})

t.test("it takes a Coves deployment's settings", async (t) => {
  const network = await new Network().start(t)
  const env = {
    PORT: String(await freePort()),
    ENV: 'production',
    DATABASE_URL: (await settings(t, network)).DATABASE_URL.replace(/^sqlite:.*/, ''),
    INSTANCE_DID: network.audience,
    INSTANCE_DOMAIN: 'coves.test',
    APPVIEW_PUBLIC_URL: 'https://coves.test',
    TRUST_PROXY: 'true',
    PDS_URL: network.pds.url,
    ENCRYPTION_KEY: Buffer.alloc(32, 1).toString('base64'),
    COMMUNITY_CREATORS: network.user().did,
    PLC_DIRECTORY_URL: network.plc.url,
  }
  const { server, output } = await start(t, env)
  t.notMatch(output, '"level":40', 'with no warning')
  t.has(await server.send('/.well-known/did.json'), {
    body: { id: network.audience, service: [{ serviceEndpoint: 'https://coves.test' }] },
  })
  const outcome = await server.call('create', network.user(), { name: 'gaming' })
  t.has(outcome, { status: 403, body: { error: 'CommunityCreationRestricted' } })
  await t.resolves(exec(image.healthCheck, env), 'and is healthy')
})

t.test('the health check follows PORT, then APPVIEW_PORT', async (t) => {
  const site = await new Site().start(t)
  const [up, down] = [site.port, await freePort()].map(String)
  site.routes.set('/health', {})
  await t.resolves(exec(image.healthCheck, { PORT: up, APPVIEW_PORT: down }))
  await t.resolves(exec(image.healthCheck, { PORT: '', APPVIEW_PORT: up }))
  await t.rejects(exec(image.healthCheck, { PORT: down, APPVIEW_PORT: up }), { code: 1 })
  await t.resolves(exec(image.healthCheck, { PORT: 'tcp://127.0.0.1:1', APPVIEW_PORT: up }))
  site.routes.set('/health', status(503))
  await t.rejects(exec(image.healthCheck, { PORT: up }), { code: 1 })
})
