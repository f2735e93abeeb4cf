// What the indexer keeps about each account: whether it is known, and whether it is active.
import { type RawBuilder, sql } from 'kysely'
import {
  eraseAccountFromCommunityTables,
  findCommunityOrSubscriberDids,
} from '../communities/mirror.js'
import { hideCommunity } from '../communities/profile/removal.js'
import {
  filterKnownDids,
  forgetDid,
  markAccountActive,
  markAccountInactive,
} from '../database/auth-store/changes.js'
import type { Queries } from '../database/database.js'
import { BLOCKED, updateBlockedStatus } from './blocks.js'
import type { AccountStatus } from './lookups.js'
import { getQueueTime, INDEXER_TIMING } from './timing.js'

/**
 * With no `deleted` event, an account is erased only after it has been absent for as long as the
 * directory lets a tombstone be undone. It must also have been checked this often, so that a step
 * of the system clock cannot erase it early.
 */
const ERASE_AFTER = { ms: 72 * 3_600_000, checks: 10 }

/** Returns the DIDs among these that are stored or queued here, and whether each has a profile. */
export async function findKnownAccounts(db: Queries, dids: string[]) {
  const followed = await db
    .selectFrom('followed_accounts')
    .select(['did', 'profile_checked_at'])
    .where('did', 'in', dids)
    .execute()
  const queued = await db.selectFrom('rereads').select('did').where('did', 'in', dids).execute()
  const known = new Map<string, { hasProfile: boolean }>()
  for (const { did } of queued) known.set(did, { hasProfile: false })
  for (const did of await filterKnownDids(db, dids)) known.set(did, { hasProfile: false })
  for (const did of await findCommunityOrSubscriberDids(db, dids))
    known.set(did, { hasProfile: false })
  for (const row of followed) known.set(row.did, { hasProfile: row.profile_checked_at !== null })
  return known
}

/** Whether anything is stored about the account. A row in the resync queue does not count. */
export async function isStoredAccount(db: Queries, did: string): Promise<boolean> {
  if (await findFollowed(db, did)) return true
  return (
    (await filterKnownDids(db, [did])).has(did) ||
    (await findCommunityOrSubscriberDids(db, [did])).has(did)
  )
}

/**
 * Returns the account's row, which exists once a profile or a subscription of its has been read.
 */
export function findFollowed(db: Queries, did: string) {
  return db.selectFrom('followed_accounts').selectAll().where('did', '=', did).executeTakeFirst()
}

/** Returns the status with which the network reported the account as inactive, if it has. */
export function findInactive(db: Queries, did: string) {
  const reported = db.selectFrom('inactive_accounts').selectAll().where('status', '!=', BLOCKED)
  return reported.where('did', '=', did).executeTakeFirst()
}

/**
 * Acts on what the account's current PDS, or else the directory, has said about it. This is the
 * only place where the indexer erases an account. Returns false if the answer settles nothing.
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

  if (answer.state === 'inactive' && answer.status !== 'deleted') {
    await markInactive(db, did, answer.status)
  } else if (await wasAlreadyGone(db, did)) {
    await markInactive(db, did, 'deleted')
    await eraseAccount(db, did)
  } else if (answer.state === 'inactive' || (await hasCountedData(db, did))) {
    await markInactive(db, did, 'absent')
  } else {
    // A caller with nothing here may be a service, which has a DID and never had a repository.
    return false
  }
  // The PDS serves none of the account's records now, so any queued read is pointless.
  await db.deleteFrom('rereads').where('did', '=', did).execute()
  return true
}

/** Whether an event has reported the account as deleted, or it has been absent for long enough. */
async function wasAlreadyGone(db: Queries, did: string): Promise<boolean> {
  const inactive = await findInactive(db, did)
  if (inactive?.status !== 'absent') return inactive?.status === 'deleted'
  const checks = db.selectFrom('inactive_checks').select('attempts').where('did', '=', did)
  const { attempts = 0 } = (await checks.executeTakeFirst()) ?? {}
  return attempts >= ERASE_AFTER.checks && inactive.since < Date.now() - ERASE_AFTER.ms
}

/** Whether the account has indexed records, or subscriptions that are stored only here. */
export async function hasCountedData(db: Queries, did: string): Promise<boolean> {
  const subscriptions = db.selectFrom('subscriptions').select('rkey').where('subscriber', '=', did)
  return Boolean((await findFollowed(db, did)) ?? (await subscriptions.limit(1).executeTakeFirst()))
}

/** Accepts the account as a caller again and shows its records, unless it is blocked. */
export async function markActive(db: Queries, did: string): Promise<void> {
  await markAccountActive(db, did)
  await db.deleteFrom('inactive_checks').where('did', '=', did).execute()
  await updateBlockedStatus(db, did)
}

/** Refuses the account as a caller, and hides what it wrote. `markActive` undoes this. */
export async function markInactive(db: Queries, did: string, reported: string): Promise<void> {
  // A PDS may report any status, but `blocked` is reserved for the operator's blocks.
  const status = reported === BLOCKED ? 'inactive' : reported
  if ((await findInactive(db, did))?.status !== status) await markAccountInactive(db, did, status)
  await scheduleInactiveChecks(db, sql`did = ${did}`)
}

/** Stores whether only this inactive account's profile is to be read once it is active again. */
export async function setProfileOnly(db: Queries, did: string, isProfileOnly: boolean) {
  await db
    .updateTable('inactive_accounts')
    .set({ profile_only: Number(isProfileOnly) })
    .where('did', '=', did)
    .where('profile_only', '!=', Number(isProfileOnly))
    .execute()
}

/**
 * Schedules a check of each inactive account that something here depends on, because the event
 * that announces its return may be missed. `filter` limits this to some accounts.
 */
export async function scheduleInactiveChecks(
  db: Queries,
  filter: RawBuilder<unknown> = sql`true`,
): Promise<void> {
  const isNamedIn = (table: string, column: string) =>
    sql`exists (select 1 from ${sql.table(table)} as t where ${sql.ref(`t.${column}`)} = i.did)`
  const dueAt = getQueueTime() + INDEXER_TIMING.inactiveCheckMs
  await sql`
    insert into inactive_checks (did, due_at, attempts)
    select did, cast(${dueAt} as bigint), 0 from inactive_accounts as i
    where ${filter} and status != ${BLOCKED} and (
      ${isNamedIn('followed_accounts', 'did')} or ${isNamedIn('callers', 'did')}
      or ${isNamedIn('communities', 'did')} or ${isNamedIn('subscriptions', 'subscriber')}
      or (status != 'deleted' and ${isNamedIn('subscription_records', 'subject')})
    ) on conflict do nothing`.execute(db)
}

/**
 * Removes all that is stored about the account, except its blocks, revocations and inactive status.
 */
export async function eraseAccount(db: Queries, did: string): Promise<void> {
  await eraseAccountFromCommunityTables(db, did)
  await forgetDid(db, did)
  const tables = ['rereads', 'inactive_checks', 'followed_accounts', 'account_hosts'] as const
  for (const table of tables) await db.deleteFrom(table).where('did', '=', did).execute()
}
