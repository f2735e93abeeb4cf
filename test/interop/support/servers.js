// The reference PLC directory and PDS. They need a newer Node, so they get their own process.
import './loopback-only.js'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { flushCompileCache } from 'node:module'
import { join } from 'node:path'
import { envToCfg, envToSecrets, PDS, readEnv } from '@atproto/pds'
import { Database, PlcServer } from '@did-plc/server'
import FakeTimers from '@sinonjs/fake-timers'

/**
 * Their own `start` listens on every interface, with an IPv6 socket where there is one. This binds the
 * same kind of socket to loopback only, so that an IPv4 caller's address has the same form.
 */
async function listen() {
  const server = createServer()
  try {
    await once(server.listen(0, '::ffff:127.0.0.1'), 'listening')
  } catch (error) {
    if (!['EAFNOSUPPORT', 'EADDRNOTAVAIL'].includes(error.code)) throw error
    await once(server.listen(0, '127.0.0.1'), 'listening')
  }
  return { server, port: server.address().port }
}

const [plc, pds] = [await listen(), await listen()]
const given = readEnv()
const env = {
  ...given,
  devMode: true,
  hostname: 'localhost',
  port: pds.port,
  dataDirectory: process.cwd(),
  blobstoreDiskLocation: join(process.cwd(), 'blobs'),
  adminPassword: process.env.ADMIN_PASSWORD,
  jwtSecret: randomBytes(32).toString('hex'),
  plcRotationKeyK256PrivateKeyHex: randomBytes(32).toString('hex'),
  serviceHandleDomains: given.serviceHandleDomains?.length
    ? given.serviceHandleDomains
    : ['.coves.test'],
  inviteRequired: given.inviteRequired ?? true,
  disableSsrfProtection: true,
  // By name: the PDS resolves no DID through a bare address.
  didPlcUrl: `http://localhost:${plc.port}`,
  crawlers: [],
}
const { app, ctx } = await PDS.create(envToCfg(env), envToSecrets(env))
await ctx.sequencer.start()
pds.server.on('request', app)
// The PDS attaches its WebSocket routes only to a server that its own `listen` makes.
const own = app.listen(0, '127.0.0.1')
pds.server.on('upgrade', (...call) => own.emit('upgrade', ...call))
plc.server.on('request', PlcServer.create({ db: Database.mock() }).app)

let clock
process.on('message', ({ skipMs }) => {
  clock ??= FakeTimers.install({ now: Date.now(), toFake: ['Date'], shouldAdvanceTime: true })
  clock.setSystemTime(Date.now() + skipMs)
  process.send('skipped')
})
process.on('disconnect', () => process.exit())
// This process is killed, so it would never write the cache that makes the next start quicker.
flushCompileCache()
const isDualStack = pds.server.address().family === 'IPv6'
process.send({ url: `http://localhost:${pds.port}`, plcUrl: env.didPlcUrl, isDualStack })
