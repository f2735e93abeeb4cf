import { sql } from 'kysely'
import type { Visibility } from '../database/schema.js'
import { XrpcError } from '../errors.js'

/** Why a community is hidden: the operator, its account's status, or the loss of its handle. */
export type Hidden = 'takedown' | 'inactive' | 'no-handle' | null

/** A column for any query on `communities`. With `exists`, PostgreSQL would read both tables whole. */
export const hidden = sql<Hidden>`coalesce(
  (select 'takedown' from takedowns where takedowns.did = communities.did),
  (select 'inactive' from inactive_accounts where inactive_accounts.did = communities.did),
  case when communities.handle = communities.did then 'no-handle' end
)`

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
