// The PLC directory, PDS and OAuth issuer that `npm run dev` runs for its test users.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { type Handler, startTestNetwork, type TestNetwork } from '../auth/testing/index.js'
import { OperatorError } from '../lib/errors.js'
import { type Fetch, FetchError } from '../lib/http/fetch.js'

const STATE_FILE = 'data/dev.json'
const TOKEN_PATH = '/dev/token'
const TOKEN_SECONDS = 12 * 3600
const DID_PATH = /^\/did(:|%3A)plc(:|%3A)[a-z2-7]{24}$/i

/**
 * The data that `npm run dev` saves so that its test tokens stay valid after a restart. Only the
 * test users' names are saved, because each user's DID and key are derived from the name.
 */
interface State {
  /**
   * The port of the local test OAuth issuer. Each token's `iss` claim includes the port, so earlier
   * tokens stay valid only if the issuer restarts on the same port.
   */
  port: number
  users: string[]
}

export interface DevNetwork extends TestNetwork {
  /**
   * Returns an OAuth token for the test user with this name. It also saves the name to disk, so
   * that the user still exists after a restart.
   */
  issueToken(name: string): string
}

/**
 * Starts a local PLC directory, PDS and OAuth issuer for development, with the same port and test
 * users as in the last run. Lookups of DIDs that belong to no test user are forwarded to the PLC
 * directory at `realPlcUrl`, so that real accounts work too.
 */
export async function startDevNetwork(realPlcUrl: string, fetch: Fetch): Promise<DevNetwork> {
  const saved = readSavedDevStateOrDefaults()
  const network = await startTestNetworkWithPortFallback(saved.port)
  const { pds } = network
  const users = new Set(saved.users)
  for (const name of users) network.user(name)

  function saveTestUserAndIssueToken(name: string): string {
    users.add(name)
    mkdirSync('data', { recursive: true })
    writeFileSync(STATE_FILE, JSON.stringify({ port: pds.port, users: [...users] }))
    return network.user(name).oauthToken({ exp: Math.floor(Date.now() / 1000) + TOKEN_SECONDS })
  }
  pds.routes.set(TOKEN_PATH, ({ url }) => {
    const name = new URL(url, pds.url).searchParams.get('user')
    return { token: saveTestUserAndIssueToken(name || 'alice') }
  })

  const forwardLookup = createPlcProxyHandler(realPlcUrl, fetch)
  pds.override = (request, response) => {
    const route = pds.routes.get(request.path) ?? forwardLookup
    return typeof route === 'function' ? route(request, response) : route
  }
  return { ...network, issueToken: saveTestUserAndIssueToken }
}

/**
 * Fetches a token for a test user from the local test server that `npm run dev` has started in
 * another process. Also returns that server's URL, which can be used as a PLC directory.
 */
export async function fetchDevTokenAndPlcUrl(
  user = '',
): Promise<{ plcUrl: string; token: string }> {
  const plcUrl = `http://127.0.0.1:${readSavedDevStateOrDefaults().port}`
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
    'npm run dev is not running in this folder: start it, then try again. To check a token for npm start, run: npm start -- check-token',
  )
}

async function startTestNetworkWithPortFallback(port: number): Promise<TestNetwork> {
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
function createPlcProxyHandler(plcUrl: string, fetch: Fetch): Handler {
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

function readSavedDevStateOrDefaults(): State {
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
