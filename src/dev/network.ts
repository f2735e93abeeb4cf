// The PLC directory, PDS and OAuth issuer that `npm run dev` runs for its test users.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { type Handler, startTestNetwork, type TestNetwork } from '../auth/testing/index.js'
import { OperatorError } from '../lib/errors.js'
import { type Fetch, FetchError } from '../lib/http/fetch.js'

const STATE_FILE = 'data/dev.json'
const TOKEN_PATH = '/dev/token'
const TOKEN_SECONDS = 12 * 3600
const DID_PATH = /^\/did(:|%3A)plc(:|%3A)[a-z2-7]{24}$/i

/** What keeps tokens valid across restarts. A user's DID and key are derived from their name. */
interface State {
  /** The network's port, which is part of the issuer in each token. */
  port: number
  users: string[]
}

export interface DevNetwork extends TestNetwork {
  /** Returns an OAuth token for the user with this name, and remembers that user. */
  issueToken(name: string): string
}

/**
 * Starts the test network on the port, and with the users, that it had last time.
 * It asks the PLC directory at `realPlcUrl` about any other DID, so that real accounts work too.
 */
export async function startDevNetwork(realPlcUrl: string, fetch: Fetch): Promise<DevNetwork> {
  const saved = readState()
  const network = await startOnPreferredPort(saved.port)
  const { pds } = network
  const users = new Set(saved.users)
  for (const name of users) network.user(name)

  function issueToken(name: string): string {
    users.add(name)
    mkdirSync('data', { recursive: true })
    writeFileSync(STATE_FILE, JSON.stringify({ port: pds.port, users: [...users] }))
    return network.user(name).oauthToken({ exp: Math.floor(Date.now() / 1000) + TOKEN_SECONDS })
  }
  pds.routes.set(TOKEN_PATH, ({ url }) => {
    const name = new URL(url, pds.url).searchParams.get('user')
    return { token: issueToken(name || 'alice') }
  })

  const forwardLookup = createLookupForwarder(realPlcUrl, fetch)
  pds.override = (request, response) => {
    const route = pds.routes.get(request.path) ?? forwardLookup
    return typeof route === 'function' ? route(request, response) : route
  }
  return { ...network, issueToken }
}

/** Asks the network that another process runs for its URL, and for a user's token. */
export async function askDevNetwork(user = ''): Promise<{ plcUrl: string; token: string }> {
  const plcUrl = `http://127.0.0.1:${readState().port}`
  try {
    const url = `${plcUrl}${TOKEN_PATH}?${new URLSearchParams({ user })}`
    const response = await fetch(url, { signal: AbortSignal.timeout(5000) })
    const { token } = (await response.json()) as { token?: string }
    if (token) return { plcUrl, token }
  } catch (error) {
    // These errors mean that nothing answered, or that another program has taken the port.
    const noNetworkErrors = ['TypeError', 'TimeoutError', 'SyntaxError']
    if (!(error instanceof Error && noNetworkErrors.includes(error.name))) throw error
  }
  throw new OperatorError(
    'npm run dev is not running in this folder: start it, then try again. To check a token for npm start, run: npx coves-appview check-token',
  )
}

async function startOnPreferredPort(port: number): Promise<TestNetwork> {
  try {
    return await startTestNetwork({ port })
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException
    if (code !== 'EADDRINUSE' && code !== 'EACCES') throw error
    console.error(`Port ${port} is taken, so earlier tokens will not pass.`)
    return startTestNetwork()
  }
}

/** Creates a handler that passes a DID lookup to a real PLC directory, and returns its answer. */
function createLookupForwarder(plcUrl: string, fetch: Fetch): Handler {
  return async ({ path }, response) => {
    if (!DID_PATH.test(path)) return response.writeHead(404).end('{}')
    try {
      const { status, body } = await fetch(plcUrl + path)
      return response.writeHead(status).end(body)
    } catch (error) {
      if (!(error instanceof FetchError)) throw error
      console.error(`The PLC directory cannot be reached: ${error.message}`)
      return response.writeHead(502).end('{}')
    }
  }
}

function readState(): State {
  const initial = { port: 0, users: ['alice', 'bob'] }
  if (!existsSync(STATE_FILE)) return initial
  try {
    return { ...initial, ...JSON.parse(readFileSync(STATE_FILE, 'utf8')) }
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error
    console.error(`${STATE_FILE} is not valid JSON, so earlier tokens will not pass.`)
    return initial
  }
}
