// The scripts behind `npm run dev`, `npm run token` and `npm run check-token`.
import { spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import type { AddressInfo } from 'node:net'
import { fileURLToPath } from 'node:url'
import type { DestinationStream } from 'pino'
import { readEnvironment } from '../config/environment.js'
import { loadConfig } from '../config.js'
import { OperatorError } from '../lib/errors.js'
import { askDevNetwork, startDevNetwork } from './network.js'

const [script, ...args] = process.argv.slice(2)
try {
  if (script === 'token') console.log((await askDevNetwork(args[0]?.trim().toLowerCase())).token)
  else if (script === 'check-token') await checkToken()
  else await serveWithTestUsers()
} catch (error) {
  if (!(error instanceof OperatorError)) throw error
  console.error(error.message)
  process.exit(1)
}

/** The `check-token` command, with the development network as its directory. */
async function checkToken(): Promise<void> {
  const env = { ...process.env, PLC_DIRECTORY_URL: (await askDevNetwork()).plcUrl }
  const command = [fileURLToPath(new URL('../cli.js', import.meta.url)), 'check-token', ...args]
  process.exitCode = spawnSync(process.execPath, command, { env, stdio: 'inherit' }).status ?? 1
}

async function serveWithTestUsers(): Promise<void> {
  // The server ends with its watcher, even one that was killed.
  process.once('disconnect', () => process.exit())
  process.channel?.unref()

  const network = await startDevNetwork()
  // As the directory, the network may be on loopback. It gets no other trust: every check runs.
  const config = loadConfig({ ...readEnvironment(), PLC_DIRECTORY_URL: network.plcUrl })
  if (config.production) throw new OperatorError('npm run dev is not for production')
  // Imported late, so that a faulty lexicon is reported in one line too.
  const { serve } = await import('../commands/serve.js')
  const app = await serve(config, { development: true, logStream: await readableLogs() })
  app.server.once('close', network.close)

  const url = `http://localhost:${(app.server.address() as AddressInfo).port}`
  const body = JSON.stringify({ name: `demo-${randomBytes(3).toString('hex')}` })
  console.log(`
Open ${url} to try each method. The test network is at ${network.plcUrl}.
  alice is ${network.user('alice').did}
  bob   is ${network.user('bob').did}
For a token: npm run --silent token -- bob
To create a community as alice:

curl -X POST ${url}/xrpc/social.coves.community.create -H "Authorization: Bearer ${network.tokenOf('alice')}" -d '${body}'
`)
}

/** A line a person can read for each entry, with a request's own fields first. */
async function readableLogs(): Promise<DestinationStream> {
  const { default: pretty } = await import('pino-pretty')
  return pretty({
    sync: true,
    singleLine: true,
    translateTime: 'SYS:HH:MM:ss',
    ignore: 'pid,hostname,ip,reqId,method,path,status,ms',
    errorLikeObjectKeys: ['err'],
    messageFormat: ({ msg, method, path, status, ms }) =>
      msg === 'request' ? `${status} ${method} ${path} ${ms} ms` : String(msg),
    // A stack is easier to follow with its line breaks.
    customPrettifiers: { stack: (stack) => `\n${stack}` },
  })
}
