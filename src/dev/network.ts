import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { startTestNetwork } from '../auth/testing/index.js'
import { OperatorError } from '../lib/errors.js'

const STATE_FILE = 'data/dev.json'
const TOKEN_PATH = '/dev/token'
const TOKEN_SECONDS = 12 * 3600

/** DIDs and keys follow from names. A token also names its issuer's port, so that is kept too. */
interface State {
  port: number
  users: string[]
}

function readState(): State {
  const initial = { port: 0, users: ['alice', 'bob'] }
  try {
    return { ...initial, ...JSON.parse(readFileSync(STATE_FILE, 'utf8')) }
  } catch {
    return initial
  }
}

/** The test network, with the address and the users that it had last time. */
export async function startDevNetwork() {
  const saved = readState()
  const network = await startTestNetwork({ port: saved.port }).catch(() => {
    console.error(`Port ${saved.port} is taken, so earlier tokens will not pass.`)
    return startTestNetwork()
  })
  const users = new Set(saved.users)
  for (const name of users) network.user(name)

  function tokenOf(name: string): string {
    users.add(name)
    mkdirSync('data', { recursive: true })
    writeFileSync(STATE_FILE, JSON.stringify({ port: network.pds.port, users: [...users] }))
    return network.user(name).oauthToken({ exp: Math.floor(Date.now() / 1000) + TOKEN_SECONDS })
  }
  network.pds.routes.set(TOKEN_PATH, ({ url }) => ({
    token: tokenOf(new URL(url, network.plcUrl).searchParams.get('user') || 'alice'),
  }))
  return { ...network, tokenOf }
}

/** For another process: asks the running network for a user's token. */
export async function askDevNetwork(user = ''): Promise<{ plcUrl: string; token: string }> {
  const plcUrl = `http://127.0.0.1:${readState().port}`
  const { token } = await fetch(`${plcUrl}${TOKEN_PATH}?${new URLSearchParams({ user })}`, {
    signal: AbortSignal.timeout(5000),
  })
    .then((response) => response.json() as Promise<{ token?: string }>)
    .catch(() => ({ token: undefined }))
  if (token) return { plcUrl, token }
  throw new OperatorError('npm run dev is not running in this folder: start it, then try again')
}
