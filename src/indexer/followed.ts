import { sql } from 'kysely'
import { erase, metByCommunities } from '../communities/mirror.js'
import { forgetDid, metByAuth, setActive, setInactive } from '../database/auth-store/changes.js'
import type { Queries } from '../database/database.js'
import { precompile } from '../database/precompile.js'
import type { Schema } from '../database/schema.js'
import { cancelRereads, outdateRereads, requestRereads } from './rereads/queue.js'

// What the indexer keeps about each account.

type Row = Schema['followed_accounts']

/** Each is null if nothing is stored. */
export interface AccountState {
  rev: string | null
  profile_checked_at: number | null
  status: string | null
}

/** The two queries that every commit runs. */
export function accountStatements(db: Queries) {
  return {
    find: precompile<{ did: string }, AccountState>(({ did }) =>
      db
        .selectFrom(sql<{ did: string }>`(select cast(${did} as text) as did)`.as('wanted'))
        .leftJoin('followed_accounts', 'followed_accounts.did', 'wanted.did')
        .leftJoin('inactive_accounts', 'inactive_accounts.did', 'wanted.did')
        .select(['rev', 'profile_checked_at', 'status']),
    ),
    save: precompile<Row, unknown>(({ did, rev, profile_checked_at }) =>
      db
        .insertInto('followed_accounts')
        .values({ did, rev, profile_checked_at })
        .onConflict((conflict) => conflict.column('did').doUpdateSet({ rev, profile_checked_at })),
    ),
  }
}

/** Those of the DIDs that anything is stored about, and whether each has a profile. */
export async function metAmong(db: Queries, dids: string[]) {
  const followed = await db
    .selectFrom('followed_accounts')
    .select(['did', 'profile_checked_at'])
    .where('did', 'in', dids)
    .execute()
  const waiting = await db.selectFrom('rereads').select('did').where('did', 'in', dids).execute()
  const others = [...(await metByAuth(db, dids)), ...(await metByCommunities(db, dids))]
  return new Map<string, { hasProfile: boolean }>([
    ...others.map((did) => [did, { hasProfile: false }] as const),
    ...waiting.map(({ did }) => [did, { hasProfile: false }] as const),
    ...followed.map((row) => [row.did, { hasProfile: row.profile_checked_at !== null }] as const),
  ])
}

export async function markActive(db: Queries, did: string): Promise<void> {
  const inactive = db.selectFrom('inactive_accounts').select('did').where('did', '=', did)
  // While it was inactive its commits may have been withheld, or its records erased.
  if (await inactive.executeTakeFirst()) await requestRereads(db, 'stream', [did])
  await outdateRereads(db, did)
  await setActive(db, did)
}

export async function markInactive(db: Queries, did: string, status: string): Promise<void> {
  await setInactive(db, did, status)
  // Its PDS serves nothing now, and its return asks for a re-read.
  await cancelRereads(db, did)
  if (status === 'deleted') await eraseAccount(db, did)
}

/** Removes all that is stored about the account, except what keeps it out. */
export async function eraseAccount(db: Queries, did: string): Promise<void> {
  await erase(db, did)
  await forgetDid(db, did)
  await cancelRereads(db, did)
  await db.deleteFrom('followed_accounts').where('did', '=', did).execute()
}
