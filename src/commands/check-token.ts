// `coves-appview check-token`: the guard's checks, with this server's settings and revocations.
import { SERVER_FIXES } from '../../plugins/server-auth.js'
import { type Call, verifyTokenAndPrintChecks } from '../auth/check/steps.js'
import type { AuthStore } from '../auth/stores/store.js'
import { SERVICE_ID } from '../auth/types.js'
import { authOptions, type Config, fetchOptions } from '../config.js'
import { createSqlAuthStore } from '../database/auth-store/index.js'
import { NoDatabase } from '../database/database.js'
import { openStores, type Stores } from '../database/open.js'
import { getVerb, isKnownMethodId } from '../lexicons/index.js'
import { OperatorError } from '../lib/errors.js'
import { print, readToken } from './command.js'

const DEFAULT_METHOD = 'social.coves.community.create'

/** Prints each check that a token passes, and the fix for the one that it fails. */
export async function checkToken(
  config: Config,
  argument: string | undefined,
  method: string | undefined,
): Promise<boolean> {
  if (method && !isKnownMethodId(method)) {
    throw new OperatorError(`${method} is not a method of this server`)
  }
  const token = await readToken(argument)
  if (config.auth.skipVerify) print('note  AUTH_SKIP_VERIFY is on, so nothing is verified')

  const stores = await openWithoutCreating(config)
  try {
    const store = await createReadOnlyStore(stores)
    return await verifyTokenAndPrintChecks(token, {
      options: { ...authOptions(config), serviceId: SERVICE_ID, store, cures: SERVER_FIXES },
      chooseCall: (lxm) => describeCall(method ?? lxm),
      fetchOptions: fetchOptions(config),
    })
  } finally {
    await stores.close()
  }
}

/** Describes a call of the named method, or of `create` if this server has no such method. */
function describeCall(name: unknown): Call {
  const nsid = isKnownMethodId(name) ? name : DEFAULT_METHOD
  return { nsid, verb: getVerb(nsid), needsScope: !nsid.startsWith('social.coves.auth.') }
}

/**
 * Returns the server's auth store, changed so that checking a token writes nothing. It reads replay
 * records but adds none, and it has no stored DID documents, so the document is fetched anew.
 */
async function createReadOnlyStore({ database, redis }: Stores): Promise<AuthStore> {
  const store = await createSqlAuthStore(database, redis)
  const claim: AuthStore['replays']['claim'] = async (record) => !(await store.replays.has(record))
  return { ...store, replays: { claim }, identities: undefined }
}

/** Opens the server's stores. If there is no database yet, an empty one in memory stands in. */
async function openWithoutCreating(config: Config): Promise<Stores> {
  try {
    return await openStores(config, { mustExist: true })
  } catch (error) {
    if (!(error instanceof NoDatabase)) throw error
    print(`note  there is no database ${error.place}, so nothing counts as revoked or used`)
    return openStores({ ...config, database: { dialect: 'sqlite', path: ':memory:' } })
  }
}
