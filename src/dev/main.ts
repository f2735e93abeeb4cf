// The scripts behind `npm run dev`, `npm run token` and `npm run check-token`.
import { spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import type { AddressInfo } from 'node:net'
import { fileURLToPath } from 'node:url'
import type { DestinationStream } from 'pino'
import { mergeEnvironmentWithEnvFile } from '../config/environment.js'
import { fetchOptions, loadConfig } from '../config.js'
import { OperatorError } from '../lib/errors.js'
import { GuardedFetcher } from '../lib/http/guarded-fetch.js'
import { fetchDevTokenAndPlcUrl, startDevNetwork } from './network.js'

const [script, ...args] = process.argv.slice(2)
try {
  if (script === 'token') await fetchAndPrintDevToken()
  else if (script === 'check-token') await runCheckTokenCommand()
  else await startDevServerWithTestUsers()
} catch (error) {
  if (!(error instanceof OperatorError)) throw error
  console.error(error.message)
  process.exit(1)
}

async function fetchAndPrintDevToken(): Promise<void> {
  const { token } = await fetchDevTokenAndPlcUrl(args[0]?.trim().toLowerCase())
  console.log(token)
}

/**
 * Runs the CLI's `check-token` command against the local test PLC directory that `npm run dev` has
 * started, so that the DIDs of the test users resolve.
 */
async function runCheckTokenCommand(): Promise<void> {
  const env = { ...process.env, PLC_DIRECTORY_URL: (await fetchDevTokenAndPlcUrl()).plcUrl }
  const command = [fileURLToPath(new URL('../cli.js', import.meta.url)), 'check-token', ...args]
  process.exitCode = spawnSync(process.execPath, command, { env, stdio: 'inherit' }).status ?? 1
}

async function startDevServerWithTestUsers(): Promise<void> {
  // `npm run dev` starts this process from a file watcher. Exit when the IPC channel to the watcher
  // closes, which happens even if the watcher is killed.
  process.once('disconnect', () => process.exit())
  process.channel?.unref()

  const environment = mergeEnvironmentWithEnvFile()
  const configured = loadConfig(environment)
  if (configured.production) throw new OperatorError('npm run dev is not for production')
  const { fetch } = new GuardedFetcher(fetchOptions(configured))
  const network = await startDevNetwork(configured.plcUrl, fetch)
  // Point the server at the test PLC directory, which runs on localhost. The server's ban on
  // fetching from private addresses does not have to be turned off for this, because the configured
  // PLC directory is exempt from the ban.
  const config = loadConfig({ ...environment, PLC_DIRECTORY_URL: network.plcUrl })
  // Importing the server loads the lexicons, and throws if one is invalid. Import it here and not
  // at the top of the file, so that this script can catch the error and print a one-line message.
  const { startServerWithGracefulShutdown } = await import('../commands/serve.js')
  const app = await startServerWithGracefulShutdown(config, {
    development: true,
    logStream: await createPrettyLogStream(),
  })
  app.server.once('close', network.close)

  const url = `http://localhost:${(app.server.address() as AddressInfo).port}`
  const body = JSON.stringify({ name: `demo-${randomBytes(3).toString('hex')}` })
  console.log(`
Open ${url} to try each method. The test network is at ${network.plcUrl}.
  alice is ${network.user('alice').did}
  bob   is ${network.user('bob').did}
Real accounts work too: other DIDs are looked up at ${configured.plcUrl}.
For a token: npm run --silent token -- bob
To create a community as alice:

curl -X POST ${url}/xrpc/social.coves.community.create -H "Authorization: Bearer ${network.issueToken('alice')}" -d '${body}'
`)
}

/** Creates a log stream that prints one short line for each entry, in place of JSON. */
async function createPrettyLogStream(): Promise<DestinationStream> {
  const { default: pretty } = await import('pino-pretty')
  return pretty({
    sync: true,
    singleLine: true,
    translateTime: 'SYS:HH:MM:ss',
    ignore: 'pid,hostname,ip,reqId,method,path,status,ms',
    errorLikeObjectKeys: ['err'],
    messageFormat: ({ msg, method, path, status, ms }) =>
      msg === 'request' ? `${status} ${method} ${path} ${ms} ms` : String(msg),
    // Print a stack trace with its line breaks, which makes it easier to read.
    customPrettifiers: { stack: (stack) => `\n${stack}` },
  })
}
