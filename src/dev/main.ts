import type { AddressInfo } from 'node:net'
import { serve } from '../commands/serve.js'
import { readEnvironment } from '../config/env-file.js'
import { loadConfig } from '../config.js'
import { OperatorError } from '../errors.js'
import { startDevIssuer } from './issuer.js'

try {
  const issuer = await startDevIssuer()
  // As the directory, the issuer may be on loopback. It gets no other trust: every check runs.
  const config = loadConfig({ ...readEnvironment(), PLC_DIRECTORY_URL: issuer.url })
  if (config.production) throw new OperatorError('npm run dev is not for production')
  const app = await serve(config)

  const { port } = app.server.address() as AddressInfo
  const url = `http://localhost:${port}/xrpc/social.coves.community.create`
  const body = JSON.stringify({ name: `demo-${issuer.did.slice(-6)}` })
  console.log(`
A throwaway issuer runs at ${issuer.url}, with one user: ${issuer.did}
Paste this to create a community:

curl -X POST ${url} -H "Authorization: Bearer ${await issuer.token(config.instanceDid)}" -d '${body}'
`)
} catch (error) {
  if (!(error instanceof OperatorError)) throw error
  console.error(error.message)
  process.exitCode = 1
}
