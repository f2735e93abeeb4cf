// What the indexer keeps about each account: whether it is known, and whether it is active.
import { type RawBuilder, sql } from 'kysely'
import {
  eraseAccountFromCommunityTables,
  findCommunityOrSubscriberDids,
} from '../communities/mirror.js'
import { softDeleteRemoteCommunity } from '../communities/profile/removal.js'
import {
  eraseAuthDataOfDid,
  findDidsInCallersOrInactiveAccounts,
  markAccountActive,
  markAccountInactive,
} from '../database/auth-store/changes.js'
import type { Queries } from '../database/database.js'
import { BLOCKED, syncAccountStatusWithBlocklist } from './blocks.js'
import type { AccountStatus } from './lookups.js'
import { getSchedulerClockTime, INDEXER_TIMING } from './timing.js'

/**
 * When the data of an account that has vanished from its PDS is erased, if no stream event has
 * reported the account as deleted. Both conditions must hold.
 *
 * - `ms`: the account has been missing for 72 hours, the time in which the PLC directory lets the
 *   deletion of a DID be undone.
 * - `checks`: the account has been checked this many times, so that a jump of the system clock
 *   cannot erase it early.
 */
const ERASE_AFTER = { ms: 72 * 3_600_000, checks: 10 }

/**
 * Finds which of the DIDs have data in this database, or are queued to be read from their PDS.
 * Returns a map from each such DID to whether a community profile has been read from its
 * repository.
 */
export async function findKnownAccounts(db: Queries, dids: string[]) {
  const followed = await db
    .selectFrom('followed_accounts')
    .select(['did', 'profile_checked_at'])
    .where('did', 'in', dids)
    .execute()
  const queued = await db.selectFrom('rereads').select('did').where('did', 'in', dids).execute()
  const known = new Map<string, { hasProfile: boolean }>()
  for (const { did } of queued) known.set(did, { hasProfile: false })
  for (const did of await findDidsInCallersOrInactiveAccounts(db, dids))
    known.set(did, { hasProfile: false })
  for (const did of await findCommunityOrSubscriberDids(db, dids))
    known.set(did, { hasProfile: false })
  for (const row of followed) known.set(row.did, { hasProfile: row.profile_checked_at !== null })
  return known
}

/**
 * Whether this database holds any data about the account. An account that is only queued to be read
 * from its PDS does not count.
 */
export async function isStoredAccount(db: Queries, did: string): Promise<boolean> {
  if (await findIndexedAccount(db, did)) return true
  return (
    (await findDidsInCallersOrInactiveAccounts(db, [did])).has(did) ||
    (await findCommunityOrSubscriberDids(db, [did])).has(did)
  )
}

/**
 * Returns the account's row in `followed_accounts`. The row exists once the indexer has read a
 * community profile or a subscription from the account's repository.
 */
export function findIndexedAccount(db: Queries, did: string) {
  return db.selectFrom('followed_accounts').selectAll().where('did', '=', did).executeTakeFirst()
}

/**
 * Returns the account's row in `inactive_accounts`, if the network has reported the account as
 * inactive. A row that only records a block by this server's operator is left out.
 */
export function findInactiveAccountUnlessBlocked(db: Queries, did: string) {
  const reported = db.selectFrom('inactive_accounts').selectAll().where('status', '!=', BLOCKED)
  return reported.where('did', '=', did).executeTakeFirst()
}

/**
 * Marks the account as active or inactive, or erases its data, according to the status in the
 * `answer` parameter. That status comes from the account's current PDS, or from the PLC directory
 * if the account has no PDS. This is the only place where the indexer erases an account.
 *
 * Returns false if the status does not establish whether the account is active.
 */
export async function markOrEraseAccountByStatus(db: Queries, did: string, answer: AccountStatus) {
  if (answer.state === 'unknown') return false
  if (answer.state === 'unresolved') {
    await softDeleteRemoteCommunity(db, did)
    return false
  }
  if (answer.state === 'active') {
    await markAccountActiveUnlessBlocked(db, did)
    return true
  }

  if (answer.state === 'inactive' && answer.status !== 'deleted') {
    await markInactiveAndScheduleRecheck(db, did, answer.status)
  } else if (await isDeletedOrLongAbsent(db, did)) {
    await markInactiveAndScheduleRecheck(db, did, 'deleted')
    await eraseAccount(db, did)
  } else if (answer.state === 'inactive' || (await isIndexedAccountOrSubscriber(db, did))) {
    await markInactiveAndScheduleRecheck(db, did, 'absent')
  } else {
    // No PDS has a repository for this DID, and no records of it are stored here. The DID may be
    // that of a service which calls this API and never had a repository, so it is not marked
    // inactive.
    return false
  }
  // The account is inactive or gone, so its PDS serves none of its records. Cancel any queued
  // request to read them.
  await db.deleteFrom('rereads').where('did', '=', did).execute()
  return true
}

/**
 * Whether the account is stored as deleted, or has been missing from its PDS for so long that its
 * data may be erased.
 */
async function isDeletedOrLongAbsent(db: Queries, did: string): Promise<boolean> {
  const inactive = await findInactiveAccountUnlessBlocked(db, did)
  if (inactive?.status !== 'absent') return inactive?.status === 'deleted'
  const checks = db.selectFrom('inactive_checks').select('attempts').where('did', '=', did)
  const { attempts = 0 } = (await checks.executeTakeFirst()) ?? {}
  return attempts >= ERASE_AFTER.checks && inactive.since < Date.now() - ERASE_AFTER.ms
}

/**
 * Whether records from the account's repository have been indexed, or the account subscribes to a
 * community. A subscription may exist only in this database, with no record in the repository.
 */
export async function isIndexedAccountOrSubscriber(db: Queries, did: string): Promise<boolean> {
  const subscriptions = db.selectFrom('subscriptions').select('rkey').where('subscriber', '=', did)
  return Boolean(
    (await findIndexedAccount(db, did)) ?? (await subscriptions.limit(1).executeTakeFirst()),
  )
}

/**
 * Marks the account as active, so that its requests are accepted and its records are shown again.
 * An account that the operator has blocked stays blocked.
 */
export async function markAccountActiveUnlessBlocked(db: Queries, did: string): Promise<void> {
  await markAccountActive(db, did)
  await db.deleteFrom('inactive_checks').where('did', '=', did).execute()
  await syncAccountStatusWithBlocklist(db, did)
}

/**
 * Marks the account as inactive, so that its requests are refused and its records are hidden.
 * `markAccountActiveUnlessBlocked` undoes this.
 */
export async function markInactiveAndScheduleRecheck(
  db: Queries,
  did: string,
  reported: string,
): Promise<void> {
  // A PDS may report any string as a status. This server reserves the status `blocked` for accounts
  // that its own operator has blocked, so if a PDS reports the status `blocked`, the status
  // `inactive` is stored instead.
  const status = reported === BLOCKED ? 'inactive' : reported
  if ((await findInactiveAccountUnlessBlocked(db, did))?.status !== status)
    await markAccountInactive(db, did, status)
  await scheduleChecksOfInactiveAccounts(db, sql`did = ${did}`)
}

/**
 * Stores what to read from this inactive account's PDS once the account is active again: only its
 * community profile, or its subscriptions too.
 */
export async function setProfileOnlyFlag(db: Queries, did: string, isProfileOnly: boolean) {
  await db
    .updateTable('inactive_accounts')
    .set({ profile_only: Number(isProfileOnly) })
    .where('did', '=', did)
    .where('profile_only', '!=', Number(isProfileOnly))
    .execute()
}

/**
 * Schedules a check of whether each inactive account is active again. Only accounts that also
 * appear in another table, for example as a community or a subscriber, are checked. The check is
 * needed because the stream event that announces a reactivation may be missed. `filter` is an SQL
 * condition that narrows down the accounts further.
 */
export async function scheduleChecksOfInactiveAccounts(
  db: Queries,
  filter: RawBuilder<unknown> = sql`true`,
): Promise<void> {
  const buildDidAppearsInSql = (table: string, column: string) =>
    sql`exists (select 1 from ${sql.table(table)} as t where ${sql.ref(`t.${column}`)} = i.did)`
  const dueAt = getSchedulerClockTime() + INDEXER_TIMING.inactiveCheckMs
  await sql`
    insert into inactive_checks (did, due_at, attempts)
    select did, cast(${dueAt} as bigint), 0 from inactive_accounts as i
    where ${filter} and status != ${BLOCKED} and (
      ${buildDidAppearsInSql('followed_accounts', 'did')} or ${buildDidAppearsInSql('callers', 'did')}
      or ${buildDidAppearsInSql('communities', 'did')} or ${buildDidAppearsInSql('subscriptions', 'subscriber')}
      or (status != 'deleted' and ${buildDidAppearsInSql('subscription_records', 'subject')})
    ) on conflict do nothing`.execute(db)
}

/**
 * Deletes the data stored about the account. Three things are kept: any block that the operator has
 * put on the account, the revocations of the account's tokens, and the row that marks the account
 * as inactive.
 */
export async function eraseAccount(db: Queries, did: string): Promise<void> {
  await eraseAccountFromCommunityTables(db, did)
  await eraseAuthDataOfDid(db, did)
  const tables = ['rereads', 'inactive_checks', 'followed_accounts', 'account_hosts'] as const
  for (const table of tables) await db.deleteFrom(table).where('did', '=', did).execute()
}
