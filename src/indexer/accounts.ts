// What the indexer keeps about each account: its status, and its place in the resync queue.
import { randomInt } from 'node:crypto'
import { type RawBuilder, sql } from 'kysely'
import { erase, metByCommunities, removeProfile } from '../communities/mirror.js'
import { forgetDid, metByAuth, setActive, setInactive } from '../database/auth-store/changes.js'
import type { Queries } from '../database/database.js'
import type { ResyncOwner } from '../database/schema.js'
import type { AccountStatus } from './lookups.js'

const MAX_WAITING = 100_000
/** The first wait before an inactive account is asked about again. */
export const INACTIVE_CHECK_MS = 5000
/** With no `deleted` event, an account must stay gone for as long as a tombstone can be undone. */
const ERASE_AFTER_MS = 72 * 3_600_000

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
    await removeProfile(db, did)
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

interface ResyncOptions {
  owner?: ResyncOwner
  /** By default at once, and ahead of what the crawler has queued. */
  dueAt?: number
}

/**
 * Queues accounts to be read from their PDS, and makes any such read that is under way out of date.
 * Says `full` for each that there is no room for.
 */
export async function requestResync(
  db: Queries,
  dids: string[],
  { owner = 'stream', dueAt: due_at = 0 }: ResyncOptions = {},
): Promise<'full'[]> {
  if (dids.length === 0) return []
  if ((await countResyncs(db, owner)) >= MAX_WAITING) return dids.map(() => 'full')
  const version = newVersion()
  const sooner = sql<number>`case when rereads.due_at < ${due_at} then rereads.due_at else ${due_at} end`
  await db
    .insertInto('rereads')
    .values([...new Set(dids)].map((did) => ({ did, owner, due_at, version, attempts: 0 })))
    .onConflict((conflict) =>
      conflict.columns(['did', 'owner']).doUpdateSet({ due_at: sooner, version }),
    )
    .execute()
  return []
}

/** Discards what a read by any owner is about to find, and has it done again at once. */
export async function restartResyncs(db: Queries, did: string): Promise<void> {
  const again = { due_at: 0, version: newVersion() }
  await db.updateTable('rereads').set(again).where('did', '=', did).execute()
}

export async function countResyncs(db: Queries, owner: ResyncOwner): Promise<number> {
  const query = db.selectFrom('rereads').select(db.fn.countAll<number>().as('total'))
  return (await query.where('owner', '=', owner).executeTakeFirstOrThrow()).total
}

const newVersion = () => randomInt(2 ** 47)
