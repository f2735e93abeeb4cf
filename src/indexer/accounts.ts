// What the indexer keeps about each account: whether it is known, and whether it is active.
import { type RawBuilder, sql } from 'kysely'
import { erase, knownToCommunities } from '../communities/mirror.js'
import { hideCommunity } from '../communities/profile/removal.js'
import { forgetDid, knownToAuth, setActive, setInactive } from '../database/auth-store/changes.js'
import type { Queries } from '../database/database.js'
import type { AccountStatus } from './lookups.js'

/** The first wait before an inactive account is asked about again. */
export const INACTIVE_CHECK_MS = 5000
/** With no `deleted` event, an account must stay gone for as long as a tombstone can be undone. */
const ERASE_AFTER_MS = 72 * 3_600_000

/** Those of the DIDs that anything is stored about, and whether each has a profile. */
export async function knownAmong(db: Queries, dids: string[]) {
  const followed = await db
    .selectFrom('followed_accounts')
    .select(['did', 'profile_checked_at'])
    .where('did', 'in', dids)
    .execute()
  const waiting = await db.selectFrom('rereads').select('did').where('did', 'in', dids).execute()
  const others = [...(await knownToAuth(db, dids)), ...(await knownToCommunities(db, dids))]
  return new Map<string, { hasProfile: boolean }>([
    ...others.map((did) => [did, { hasProfile: false }] as const),
    ...waiting.map(({ did }) => [did, { hasProfile: false }] as const),
    ...followed.map((row) => [row.did, { hasProfile: row.profile_checked_at !== null }] as const),
  ])
}

/** Undefined unless the account's records have been read. */
export function findFollowed(db: Queries, did: string) {
  return db.selectFrom('followed_accounts').selectAll().where('did', '=', did).executeTakeFirst()
}

export function findInactive(db: Queries, did: string) {
  return db.selectFrom('inactive_accounts').selectAll().where('did', '=', did).executeTakeFirst()
}

/**
 * Acts on what the account's current PDS, or else the directory, has said. Only here is an account
 * erased, and only if it was already held to be gone. False if the answer settles nothing.
 */
export async function applyStatus(db: Queries, did: string, answer: AccountStatus) {
  if (answer.state === 'unknown') return false
  if (answer.state === 'unresolved') {
    await hideCommunity(db, did)
    return false
  }
  if (answer.state === 'active') {
    await markActive(db, did)
    return true
  }

  const held = await findInactive(db, did)
  if (answer.state === 'inactive' && answer.status !== 'deleted') {
    await markInactive(db, did, answer.status)
  } else if (
    held?.status === 'deleted' ||
    (held?.status === 'absent' && held.since < Date.now() - ERASE_AFTER_MS)
  ) {
    await markInactive(db, did, 'deleted')
    await eraseAccount(db, did)
  } else {
    // A service has a DID and no repository, so only an account that had one counts as gone.
    if (answer.state !== 'inactive' && !(await findFollowed(db, did))) return false
    await markInactive(db, did, 'absent')
  }
  // Its PDS serves nothing now, and a read that is under way is out of date.
  await db.deleteFrom('rereads').where('did', '=', did).execute()
  return true
}

export async function markActive(db: Queries, did: string): Promise<void> {
  await setActive(db, did)
  await db.deleteFrom('inactive_checks').where('did', '=', did).execute()
}

/** Refuses the account as a caller, and hides what it wrote. It can be undone. */
export async function markInactive(db: Queries, did: string, status: string): Promise<void> {
  if ((await findInactive(db, did))?.status !== status) await setInactive(db, did, status)
  await scheduleInactiveChecks(db, sql`did = ${did}`)
}

/** Has each inactive account that matters here asked about again, since its return may be missed. */
export async function scheduleInactiveChecks(
  db: Queries,
  only: RawBuilder<unknown> = sql`true`,
): Promise<void> {
  const named = (table: string, column: string) =>
    sql`exists (select 1 from ${sql.table(table)} as t where ${sql.ref(`t.${column}`)} = i.did)`
  await sql`
    insert into inactive_checks (did, due_at, attempts)
    select did, ${sql.lit(Date.now() + INACTIVE_CHECK_MS)}, 0 from inactive_accounts as i
    where ${only} and (
      ${named('followed_accounts', 'did')} or ${named('callers', 'did')}
      or ${named('communities', 'did')} or ${named('subscriptions', 'subscriber')}
      or (status != 'deleted' and ${named('subscription_records', 'subject')})
    ) on conflict do nothing`.execute(db)
}

/** Removes all that is stored about the account, except what keeps it out. */
export async function eraseAccount(db: Queries, did: string): Promise<void> {
  await erase(db, did)
  await forgetDid(db, did)
  for (const table of ['rereads', 'inactive_checks', 'followed_accounts'] as const) {
    await db.deleteFrom(table).where('did', '=', did).execute()
  }
}
