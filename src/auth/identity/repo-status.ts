import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { type XrpcCall, xrpc } from '../../lib/http/xrpc.js'
import type { JsonObject } from '../../lib/json.js'

export type RepoStatus =
  | { state: 'active'; rev: string | undefined }
  /** `status` is the network's word for it, such as `deactivated`. */
  | { state: 'inactive'; status: string }
  /** This server has no such repository: it was deleted, or was never here. */
  | { state: 'absent' }
  /** The server does not have the method, or its answer makes no sense. */
  | { state: 'unknown' }

/** What a PDS says of an account. Throws a `FetchError` if it cannot say just now. */
export async function getRepoStatus(
  fetch: Fetch,
  pds: string,
  did: string,
  options?: XrpcCall,
): Promise<RepoStatus> {
  try {
    const call = { ...options, params: { did } }
    const answer = await xrpc(fetch, pds, 'com.atproto.sync.getRepoStatus', call)
    const { active, rev } = answer
    if (typeof active !== 'boolean' || (answer.did ?? did) !== did) return { state: 'unknown' }
    const status = closedAs(answer)
    if (status) return { state: 'inactive', status }
    return { state: 'active', rev: typeof rev === 'string' ? rev : undefined }
  } catch (error) {
    if (!(error instanceof FetchError && error.isFinal)) throw error
    return { state: error.code === 'RepoNotFound' ? 'absent' : 'unknown' }
  }
}

/** These say that a relay passes on none of the account's commits, and nothing of the account. */
const RELAY_STATUSES: unknown[] = ['throttled', 'desynchronized']

/** Why an account is closed, by an answer or an event. Undefined if it is not. New statuses may appear. */
export function closedAs({ active, status }: JsonObject): string | undefined {
  if (typeof active !== 'boolean') throw new TypeError('`active` is not a boolean')
  if (active || RELAY_STATUSES.includes(status)) return undefined
  return typeof status === 'string' && /^[\w-]{1,64}$/.test(status) ? status : 'inactive'
}
