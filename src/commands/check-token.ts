import { SERVER_CURES } from '../../plugins/server-auth.js'
import { createAuthenticator } from '../auth/authenticate.js'
import { readOptions } from '../auth/options.js'
import { AuthError, explain } from '../auth/refusal.js'
import type { AuthStore } from '../auth/stores/store.js'
import { Jwt } from '../auth/tokens/jwt.js'
import type { Attempt, Auth } from '../auth/types.js'
import { authOptions, type Config, fetchOptions } from '../config.js'
import { sqlAuthStore } from '../database/auth-store/index.js'
import { NoDatabase } from '../database/database.js'
import { openStores, type Stores } from '../database/open.js'
import { isMethod, verbOf } from '../lexicons/index.js'
import { LookupDeadline } from '../lib/cache/lookup-cache.js'
import { OperatorError } from '../lib/errors.js'
import { GuardedFetcher } from '../lib/http/guarded-fetch.js'
import { print, readToken } from './command.js'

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
    if (!(error instanceof AuthError)) throw error
    const { problem, cure } = explain(error, SERVER_CURES)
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
    audiences: [],
    keyIds: ['#atproto'],
    budget: new LookupDeadline(),
    onStep: (step) => print(`ok    ${step}`),
  }
}

async function authenticate(config: Config, attempt: Attempt): Promise<Auth> {
  const stores = await openWithoutCreating(config)
  const fetcher = new GuardedFetcher(fetchOptions(config))
  function skipProof(): undefined {
    print('note  the token is bound to a key: each request also needs a DPoP proof')
  }
  try {
    const settings = readOptions(authOptions(config))
    const store = await lookingOnly(stores)
    return await createAuthenticator(settings, store, fetcher.fetch, skipProof).authenticate(
      attempt,
    )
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
