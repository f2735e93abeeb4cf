import { randomBytes } from 'node:crypto'
import type { AddressInfo } from 'node:net'
import { readEnvironment } from '../config/env-file.js'
import { loadConfig } from '../config.js'
import { OperatorError } from '../errors.js'
import { readableLogs } from './logs.js'
import { startDevNetwork } from './network.js'
import { script } from './script.js'

// The server ends with its watcher, even one that was killed.
process.once('disconnect', () => process.exit())
process.channel?.unref()

await script(async () => {
  const network = await startDevNetwork()
  // As the directory, the network may be on loopback. It gets no other trust: every check runs.
  const config = loadConfig({ ...readEnvironment(), PLC_DIRECTORY_URL: network.plcUrl })
  if (config.production) throw new OperatorError('npm run dev is not for production')
  // Imported late, so that a faulty lexicon is reported in one line too.
  const { serve } = await import('../commands/serve.js')
  const app = await serve(config, { development: true, logStream: readableLogs() })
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
})
