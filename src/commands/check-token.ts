// The `check-token` command. It verifies a token as the server would, using the server's settings
// and stored revocations, and prints the result of each check.
import { SERVER_FIXES } from '../../plugins/server-auth.js'
import { type Call, verifyTokenAndPrintChecks } from '../auth/check/steps.js'
import type { AuthStore } from '../auth/stores/store.js'
import { SERVICE_ID } from '../auth/types.js'
import { authOptions, type Config, fetchOptions } from '../config.js'
import { createSqlAuthStore } from '../database/auth-store/index.js'
import { NoDatabase } from '../database/database.js'
import { openDatabaseAndRedis, type Stores } from '../database/open.js'
import { getHttpMethodForNsid, isKnownMethodId } from '../lexicons/index.js'
import { OperatorError } from '../lib/errors.js'
import { print, readTokenFromArgumentOrStdin } from './command.js'

const DEFAULT_METHOD = 'social.coves.community.create'

/**
 * Runs the `check-token` command. Prints each check that the token passes. If a check fails, prints
 * how to fix the problem and returns false.
 */
export async function diagnoseTokenAndPrintChecks(
  config: Config,
  argument: string | undefined,
  method: string | undefined,
): Promise<boolean> {
  if (method && !isKnownMethodId(method)) {
    throw new OperatorError(`${method} is not a method of this server`)
  }
  const token = await readTokenFromArgumentOrStdin(argument)
  if (config.auth.skipVerify) print('note  AUTH_SKIP_VERIFY is on, so nothing is verified')

  const stores = await openExistingOrInMemoryStores(config)
  try {
    const store = await createReadOnlyAuthStore(stores)
    return await verifyTokenAndPrintChecks(token, {
      options: { ...authOptions(config), serviceId: SERVICE_ID, store, cures: SERVER_FIXES },
      chooseCall: (lxm) => buildXrpcCallForMethodOrDefault(method ?? lxm),
      fetchOptions: fetchOptions(config),
    })
  } finally {
    await stores.close()
  }
}

/**
 * Describes the XRPC request that a token will be checked against. The request calls the method
 * whose NSID is given. If this server has no such method, the request calls
 * `social.coves.community.create`.
 */
function buildXrpcCallForMethodOrDefault(name: unknown): Call {
  const nsid = isKnownMethodId(name) ? name : DEFAULT_METHOD
  return {
    nsid,
    verb: getHttpMethodForNsid(nsid),
    needsScope: !nsid.startsWith('social.coves.auth.'),
  }
}

/**
 * Returns the store that holds revocations and used tokens, changed so that checking a token writes
 * nothing. The store still reports whether a single-use token was used before, but does not record
 * this use. Its cache of DID documents is left out, so each document is fetched anew.
 */
async function createReadOnlyAuthStore({ database, redis }: Stores): Promise<AuthStore> {
  const store = await createSqlAuthStore(database, redis)
  const claim: AuthStore['replays']['claim'] = async (record) => !(await store.replays.has(record))
  return { ...store, replays: { claim }, identities: undefined }
}

/**
 * Opens the server's database, and Redis if it is configured. If the database does not exist yet,
 * this opens an empty in-memory database instead of creating one on disk.
 */
async function openExistingOrInMemoryStores(config: Config): Promise<Stores> {
  try {
    return await openDatabaseAndRedis(config, { mustExist: true })
  } catch (error) {
    if (!(error instanceof NoDatabase)) throw error
    print(`note  there is no database ${error.place}, so nothing counts as revoked or used`)
    return openDatabaseAndRedis({ ...config, database: { dialect: 'sqlite', path: ':memory:' } })
  }
}
