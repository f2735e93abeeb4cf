import { sql } from 'kysely'
import type { Visibility } from '../database/schema.js'
import { XrpcError } from '../lib/errors.js'

/**
 * Why a community is hidden from everyone, or null if it is not.
 * - `takedown`: the operator has taken it down.
 * - `inactive`: its account is deactivated, suspended or deleted.
 * - `no-handle`: it has lost its handle or its profile.
 * - `indexing`: it was just found on the network, and its subscribers are still being counted.
 */
export type Hidden = 'takedown' | 'inactive' | 'no-handle' | 'indexing' | null

/**
 * An SQL expression that gives the reason why a community is hidden, or null if it is not hidden.
 * It uses scalar subqueries, because an `EXISTS` subquery would make PostgreSQL scan the whole
 * `takedowns` and `inactive_accounts` tables.
 */
export const hidden = sql<Hidden>`coalesce(
  (select 'takedown' from takedowns where takedowns.did = communities.did),
  (select 'inactive' from inactive_accounts where inactive_accounts.did = communities.did),
  case when communities.handle = communities.did then 'no-handle'
    when communities.remote = 1 and communities.merged_to is not null then 'indexing' end
)`

/**
 * An SQL expression for the visibility that API responses report for a community.
 *
 * This is the `visibility` column, with one exception. If another server's public community asks
 * not to be discovered, the column says `unlisted`, but responses still say `public`. So for such
 * communities the value is looked up in the stored JSON record. Text that a user wrote cannot match
 * the `like` pattern, because JSON escapes the quotes inside a string.
 */
export const shownVisibility = sql<Visibility>`case
  when communities.remote = 1 and communities.record like '%"visibility":"public"%' then 'public'
  else communities.visibility end`

/**
 * Tells whether the caller may see a community. Nobody may see a hidden community, and only its
 * creator may see a private one.
 */
export function isCommunityVisibleTo(
  caller: string | undefined,
  community: { visibility: Visibility; createdBy: string; hidden: Hidden },
): boolean {
  return !community.hidden && (community.visibility !== 'private' || community.createdBy === caller)
}

/** Creates the 404 for a community that does not exist, or that the caller may not see. */
export function createCommunityNotFoundError(
  error: 'NotFound' | 'CommunityNotFound' = 'NotFound',
): XrpcError {
  return new XrpcError(404, error, 'Community not found')
}
