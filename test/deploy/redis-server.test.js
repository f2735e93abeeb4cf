import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { connect } from 'node:net'
import { createServer } from 'node:tls'
import { Redis } from 'ioredis'
import { assertRedisWritable, openRedis } from '#src/database/redis.js'
import { build, settings } from '../helpers/build.js'
import { certificate } from '../helpers/certificate.js'
import { needsRedis } from '../helpers/databases.js'
import { WriteLoad } from '../helpers/load.js'
import { eventually, freePort } from '../helpers/loopback.js'
import { Network } from '../helpers/network.js'
import { cli, spawnServer } from '../helpers/process.js'
import { scratchFolder } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const needsBinary = {
  skip: needsRedis.skip || (spawnSync('redis-server', ['-v']).error && 'install redis-server'),
}
const compose = readFileSync(new URL('../../compose.yaml', import.meta.url), 'utf8')
const composeFlags = /command: redis-server (.+)/.exec(compose)[1].split(' ')

/** A Redis of the test's own, which it may kill and start again. */
async function ownRedis(t, flags) {
  const port = await freePort()
  const args = [...flags, '--bind', '127.0.0.1', '--port', port, '--dir', scratchFolder(t)]
  const redis = { url: `redis://127.0.0.1:${port}` }
  redis.start = async () => {
    const child = spawn('redis-server', args)
    const closed = once(child, 'close')
    redis.kill = () => {
      child.kill('SIGKILL')
      return closed
    }
    let log = ''
    child.stdout.on('data', (text) => {
      log += text
    })
    await eventually(() => log.includes('Ready to accept connections'))
  }
  t.teardown(() => redis.kill())
  await redis.start()
  return redis
}

const warnings = ({ logs }) => logs.filter(({ msg }) => msg.startsWith('REDIS_URL'))

t.test("with compose.yaml's settings, marks outlive kill -9 of Redis", needsBinary, async (t) => {
  const redis = await ownRedis(t, composeFlags)
  const { server, network } = await build(t, { REDIS_URL: redis.url })
  t.strictSame(warnings(server), [])
  const load = await new WriteLoad().start(t, network, server)
  await redis.kill()
  await redis.start()
  await load.progress()
  await load.verify(t, server)
})

t.test('a Redis that would forget marks gets a warning', needsBinary, async (t) => {
  const redis = await ownRedis(
    t,
    '--appendonly no --maxmemory 1gb --maxmemory-policy volatile-lru'.split(' '),
  )
  const { server } = await build(t, { REDIS_URL: redis.url })
  t.match(warnings(server), [
    { level: 40, msg: /no append-only file/ },
    { level: 40, msg: /evicts keys/ },
  ])
})

t.test('a Redis that is full gives 503', needsBinary, async (t) => {
  const redis = await ownRedis(t, [...composeFlags, '--maxmemory', '1'])
  const { server, alice } = await build(t, { REDIS_URL: redis.url })
  t.equal(await server.outcome('create', alice, { name: 'gaming' }), 'store_unavailable')
  t.equal(await server.outcome('list', alice), 'ok')
  t.match(await eventually(() => server.logs.find(({ store }) => store === 'redis')), {
    detail: /^OOM/,
  })
})

t.test(
  'after a failover it leaves the demoted Redis, to look for the new one',
  needsBinary,
  async (t) => {
    const { url } = await ownRedis(t, [])
    const { server, alice } = await build(t, { REDIS_URL: url })
    const admin = new Redis(url)
    t.teardown(() => admin.disconnect())
    const connections = async () => /connections_received:(\d+)/.exec(await admin.info('stats'))[1]
    const before = await connections()

    await admin.replicaof('127.0.0.1', await freePort())
    t.equal(await server.outcome('create', alice, { name: 'gaming' }), 'store_unavailable')
    await t.resolves(eventually(async () => (await connections()) !== before, 5000))
  },
)

t.test('rediss:// sends its host name, and checks the certificate', needsBinary, async (t) => {
  const { port } = new URL((await ownRedis(t, composeFlags)).url)
  const { cert, key } = certificate(scratchFolder(t), { name: 'DNS:localhost' })
  const names = new Set()
  const front = createServer({ cert: readFileSync(cert), key: readFileSync(key) }, (socket) => {
    names.add(socket.servername)
    const redis = connect(port, '127.0.0.1').on('error', () => {})
    socket
      .on('error', () => redis.destroy())
      .pipe(redis)
      .pipe(socket)
  })
  await once(front.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => void front.close())
  const network = await new Network().start(t)
  const at = (host) =>
    settings(t, network, { REDIS_URL: `rediss://${host}:${front.address().port}` })
  const trusting = { NODE_EXTRA_CA_CERTS: cert }

  const { server } = await spawnServer(t, { ...(await at('localhost')), ...trusting })
  await server.ok('create', network.user(), { name: 'gaming' })
  t.strictSame([...names], ['localhost'])
  for (const env of [await at('localhost'), { ...(await at('127.0.0.1')), ...trusting }]) {
    t.match(await cli(t, [], env), {
      code: 1,
      stderr: /^REDIS_URL .+host name.+NODE_EXTRA_CA_CERTS/,
    })
  }
})

t.test("Redis's own TLS, with a self-signed certificate", needsBinary, async (t) => {
  const { cert, key } = certificate(scratchFolder(t))
  const port = await freePort()
  const tls = ['--tls-port', port, '--tls-cert-file', cert, '--tls-key-file', key]
  const password = 'ab/c#d'
  const { url: plainUrl } = await ownRedis(t, [
    ...[...tls, '--tls-ca-cert-file', cert, '--tls-auth-clients', 'optional'],
    ...['--requirepass', password],
  ])
  const address = `:${password}@127.0.0.1:${port}`
  async function tryUrl(url) {
    try {
      const redis = await openRedis(url, 'did:web:coves.test')
      const { encrypted } = redis.stream
      await assertRedisWritable(redis).finally(() => redis.disconnect())
      return encrypted ? 'TLS' : 'plain'
    } catch (error) {
      return error.message
    }
  }
  for (const [url, expected] of [
    [`rediss://${address}`, /sslrootcert=.+sslmode=no-verify/],
    [`rediss://${address}?sslmode=disable`, /self.signed/],
    [`rediss://${address}?sslrootcert=${cert}`, /^TLS$/],
    [`rediss://${address}/1?ssl_ca_certs=${cert}&ssl_cert_reqs=required&family=4`, /^TLS$/],
    [`rediss://${address}?sslrootcert=${cert}&sslcert=${cert}&sslkey=${key}`, /^TLS$/],
    [`rediss://${address}?sslmode=no-verify`, /^TLS$/],
    [`rediss://${address}?ssl_cert_reqs=none`, /^TLS$/],
    [`redis://${address}?ssl=no-verify`, /^TLS$/],
    [`redis://${address}?ssl=true`, /self.signed/],
    [`redis://${address}`, /rediss:\/\//],
    [plainUrl.replace('//', `//:${password}@`), /^plain$/],
    [plainUrl.replace('//', '//:wrong@'), /user and password/],
  ]) {
    t.match(await tryUrl(url), expected, url.replace(address, '').replaceAll(cert, 'ca.pem'))
  }
})

t.test('a user who may not run scripts gets a warning, and limits hold', needsBinary, async (t) => {
  const { url } = await ownRedis(t, composeFlags)
  const admin = new Redis(url)
  t.teardown(() => admin.disconnect())
  async function startAs(name, rights) {
    await admin.acl('setuser', name, 'on', '>secret', '~coves:*', ...rights.split(' '))
    return build(t, { REDIS_URL: url.replace('//', `//${name}:secret@`), RATE_LIMIT_READS: '1' })
  }
  const { server, alice } = await startAs('limited', '+@all -@scripting')
  const [warning] = warnings(server)
  t.match(warning, { level: 40, msg: /cannot share the rate limits.+NOPERM/ })
  t.equal(await server.outcome('list', alice), 'ok')
  t.equal(await server.outcome('list', alice), 'rate_limit_reads')

  const advised = warning.msg.match(/\+@\w+/g).join(' ')
  t.strictSame(warnings((await startAs('advised', advised)).server), [], 'the advice is enough')
})
