import { sql } from 'kysely'
import type { Visibility } from '../database/schema.js'
import { XrpcError } from '../lib/errors.js'

/**
 * Why a community is hidden: the operator, its account's status, the loss of its handle (or of its
 * whole profile), or that it is newly found and its many subscribers are still being counted.
 */
export type Hidden = 'takedown' | 'inactive' | 'no-handle' | 'indexing' | null

/** A column for any query on `communities`. With `exists`, PostgreSQL would read both tables whole. */
export const hidden = sql<Hidden>`coalesce(
  (select 'takedown' from takedowns where takedowns.did = communities.did),
  (select 'inactive' from inactive_accounts where inactive_accounts.did = communities.did),
  case when communities.handle = communities.did then 'no-handle'
    when communities.remote = 1 and communities.merged_to is not null then 'indexing' end
)`

/**
 * The visibility in a community's view. Its column says `unlisted` also for another domain's public
 * community that asks not to be discovered. A quote within a JSON string is escaped, so cannot match.
 */
export const shownVisibility = sql<Visibility>`case
  when communities.remote = 1 and communities.record like '%"visibility":"public"%' then 'public'
  else communities.visibility end`

/** A hidden community does not exist for anyone, and a private one only for its creator. */
export function existsFor(
  caller: string | undefined,
  community: { visibility: Visibility; createdBy: string; hidden: Hidden },
): boolean {
  return !community.hidden && (community.visibility !== 'private' || community.createdBy === caller)
}

export function notFound(error: 'NotFound' | 'CommunityNotFound' = 'NotFound'): XrpcError {
  return new XrpcError(404, error, 'Community not found')
}
