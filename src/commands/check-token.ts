import { existsSync } from 'node:fs'
import { createGuard, operatorUrls } from '../auth/index.js'
import { CURES } from '../auth/reasons.js'
import { InsufficientScope, Refusal } from '../auth/refusal.js'
import { Jwt } from '../auth/token/jwt.js'
import type { Attempt, Auth } from '../auth/types.js'
import { replayStore } from '../auth-store/replay-marks.js'
import { SqlRevocationStore } from '../auth-store/revocations.js'
import type { Config } from '../config.js'
import { openStores } from '../database/open.js'
import { sharedSecret } from '../database/settings.js'
import { OperatorError } from '../errors.js'
import { isMethod, verbOf } from '../lexicons/index.js'
import { FetchBudget } from '../net/fetch-budget.js'
import { GuardedFetcher } from '../net/guarded-fetch.js'
import { print, readToken } from './terminal.js'

const DEFAULT_METHOD = 'social.coves.community.create'

/** Prints each check as it passes, and the cure for the one that fails. */
export async function checkToken(
  config: Config,
  argument: string | undefined,
  method: string | undefined,
): Promise<boolean> {
  if (method && !isMethod(method))
    throw new OperatorError(`${method} is not a method of this server`)
  const compact = await readToken(argument)
  if (config.auth.skipVerify) print('note  AUTH_SKIP_VERIFY is on, so nothing is verified')
  try {
    const { did, kind } = await authenticate(config, attemptWith(compact, method))
    print(`Accepted: ${did} (${kind})`)
    return true
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof InsufficientScope)) throw error
    const detail = error instanceof Refusal ? error.detail : error.message
    print(`FAIL  ${error.reason}${detail ? `: ${detail}` : ''}`)
    print(CURES[error.reason])
    return false
  }
}

function attemptWith(compact: string, chosen: string | undefined): Attempt {
  const token = new Jwt(compact)
  const { lxm, cnf } = token.claims
  const method = chosen ?? (isMethod(lxm) ? lxm : DEFAULT_METHOD)
  print(`Checking a token of ${token.subject ?? 'no DID'} for ${method}`)
  return {
    authorization: `${cnf === undefined ? 'Bearer' : 'DPoP'} ${compact}`,
    proof: undefined,
    verb: verbOf(method),
    path: `/xrpc/${method}`,
    method,
    needsScope: !method.startsWith('social.coves.auth.'),
    budget: new FetchBudget(),
    onStep: (step) => print(`ok    ${step}`),
  }
}

async function authenticate(config: Config, attempt: Attempt): Promise<Auth> {
  const { database, redis, close } = await openStores(withoutCreating(config))
  const { allowPrivateNetwork } = config.auth
  const fetcher = new GuardedFetcher({ operatorUrls: operatorUrls(config), allowPrivateNetwork })
  try {
    const marks = replayStore(database, redis)
    const { authenticator } = await createGuard(config, {
      revocations: new SqlRevocationStore(database),
      nonceSecret: await sharedSecret(database, 'dpop_nonce_secret'),
      fetch: fetcher.fetch,
      // Looks at the marks, and leaves none.
      replays: { claim: async (mark) => !(await marks.has(mark)) },
      proofs: {
        async verify() {
          print('note  the token is bound to a key: each request also needs a DPoP proof')
          return undefined
        },
      },
    })
    return await authenticator.authenticate(attempt)
  } finally {
    fetcher.close()
    await close()
  }
}

function withoutCreating(config: Config): Config {
  const { database } = config
  if (database.dialect !== 'sqlite' || existsSync(database.path)) return config
  print(`note  there is no database at ${database.path}, so nothing counts as revoked or used`)
  return { ...config, database: { dialect: 'sqlite', path: ':memory:' } }
}
