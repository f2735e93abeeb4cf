import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { callXrpc, type XrpcCall } from '../../lib/http/xrpc.js'
import type { JsonObject } from '../../lib/json.js'

/** What a server says about an account's repository. */
export type RepoStatus =
  | { state: 'active'; rev: string | undefined }
  /** The account is not active, and `status` says why, such as `deactivated`. */
  | { state: 'inactive'; status: string }
  /** The server has no such repository, because it was deleted or was never there. */
  | { state: 'absent' }
  /** The server does not implement `getRepoStatus`, or its answer is malformed. */
  | { state: 'unknown' }

/** Asks a PDS whether an account is active. Throws a `FetchError` if the PDS cannot answer now. */
export async function fetchRepoStatus(
  fetch: Fetch,
  pds: string,
  did: string,
  options?: XrpcCall,
): Promise<RepoStatus> {
  try {
    const call = { ...options, params: { did } }
    const answer = await callXrpc(fetch, pds, 'com.atproto.sync.getRepoStatus', call)
    const { active, rev } = answer
    if (typeof active !== 'boolean' || (answer.did ?? did) !== did) return { state: 'unknown' }
    const status = parseAccountInactiveReason(answer)
    if (status) return { state: 'inactive', status }
    return { state: 'active', rev: typeof rev === 'string' ? rev : undefined }
  } catch (error) {
    if (!(error instanceof FetchError && error.isFinal)) throw error
    return { state: error.code === 'RepoNotFound' ? 'absent' : 'unknown' }
  }
}

/**
 * The account statuses that are treated as active, even if they arrive with `active: false`. They
 * mean only that a relay has stopped passing on the account's commits, while the account itself
 * still works.
 */
const RELAY_STATUSES: unknown[] = ['throttled', 'desynchronized']

/**
 * Returns why an account is inactive, such as `deactivated`, given a `getRepoStatus` answer or an
 * account event. Returns undefined if the account is active. Any well-formed status is returned
 * unchanged, even an unfamiliar one, and a missing or malformed status is returned as the string
 * "inactive".
 */
export function parseAccountInactiveReason({ active, status }: JsonObject): string | undefined {
  if (typeof active !== 'boolean') throw new TypeError('`active` is not a boolean')
  if (active || RELAY_STATUSES.includes(status)) return undefined
  return typeof status === 'string' && /^[\w-]{1,64}$/.test(status) ? status : 'inactive'
}
