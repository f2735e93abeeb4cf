import { createGuard, operatorUrls } from '../auth/index.js'
import { explain, InsufficientScope, Refusal, UpstreamOutage } from '../auth/refusal.js'
import { guardSettings } from '../auth/settings.js'
import type { AuthStore } from '../auth/store.js'
import { Jwt } from '../auth/token/jwt.js'
import type { Attempt, Auth } from '../auth/types.js'
import { sqlAuthStore } from '../auth-store/index.js'
import { authOptions } from '../config/auth-options.js'
import type { Config } from '../config.js'
import { NoDatabase } from '../database/database.js'
import { openStores, type Stores } from '../database/open.js'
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
    const isVerdict =
      error instanceof Refusal ||
      error instanceof InsufficientScope ||
      error instanceof UpstreamOutage
    if (!isVerdict) throw error
    const { problem, cure } = explain(error)
    print(`FAIL  ${problem}`)
    print(cure)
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
    isQuery: verbOf(method) === 'GET',
    path: `/xrpc/${method}`,
    method,
    needsScope: !method.startsWith('social.coves.auth.'),
    budget: new FetchBudget(),
    onStep: (step) => print(`ok    ${step}`),
  }
}

async function authenticate(config: Config, attempt: Attempt): Promise<Auth> {
  const stores = await openWithoutCreating(config)
  const { allowPrivateNetwork } = config.auth
  const fetcher = new GuardedFetcher({ operatorUrls: operatorUrls(config), allowPrivateNetwork })
  try {
    const { authenticator } = createGuard(guardSettings(authOptions(config)), {
      store: await lookingOnly(stores),
      fetch: fetcher.fetch,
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
    await stores.close()
  }
}

/** Sees the replay marks and leaves none. It fetches the DID document anew, and stores nothing. */
async function lookingOnly({ database, redis }: Stores): Promise<AuthStore> {
  const store = await sqlAuthStore(database, redis)
  const claim: AuthStore['replays']['claim'] = async (mark) => !(await store.replays.has(mark))
  return { ...store, replays: { claim }, identities: undefined }
}

async function openWithoutCreating(config: Config): Promise<Stores> {
  try {
    return await openStores(config, { mustExist: true })
  } catch (error) {
    if (!(error instanceof NoDatabase)) throw error
    print(`note  there is no database ${error.place}, so nothing counts as revoked or used`)
    return openStores({ ...config, database: { dialect: 'sqlite', path: ':memory:' } })
  }
}
