// Reads and writes what authentication stores about a DID, such as its document and its account
// status. Call the functions that write inside `database.write`. Each change to a DID is added to a
// log, which every server process reads within half a second to update its caches.
import { hash } from 'node:crypto'
import { sql } from 'kysely'
import type { StreamHealth } from '../../auth/identity/identity-store.js'
import type { Changes } from '../../auth/stores/store.js'
import type { Queries } from '../database.js'

/**
 * The most entries that a process reads from the log of changed DIDs at once. A process that has
 * fallen further behind empties its caches instead.
 */
const MAX_CHANGES = 5000

/**
 * Reads the log of changed DIDs. Its entries are numbered, and the `after` parameter is the number
 * of the last entry that the caller has seen. The result has the DIDs in all later entries
 * (`dids`), the number of the newest entry (`cursor`), and the latest report on whether the
 * network's event stream is being received (`stream`).
 */
export async function readChangedDidsAndStreamHealth(
  db: Queries,
  after: number | undefined,
): Promise<Changes> {
  const { rows } = await sql<{ cursor: number; health: string | null }>`select
    (select coalesce(max(seq), 0) from identity_changes) as cursor,
    (select value from server_settings where name = 'stream_health') as health`.execute(db)
  const { cursor, health } = rows[0] as (typeof rows)[number]
  const stream = health ? JSON.parse(health) : undefined
  if (after === undefined || cursor <= after || cursor - after > MAX_CHANGES)
    return { cursor, stream }

  const changes = await db
    .selectFrom('identity_changes')
    .select('did')
    .where((eb) => eb.between('seq', after + 1, cursor))
    .execute()
  // The list of changed DIDs is incomplete if a log entry has been deleted. It is also incomplete
  // if an entry has a null DID, which stands for all DIDs. In both cases return no list, which
  // tells the caller to empty its caches.
  const dids = changes.flatMap(({ did }) => did ?? [])
  return { cursor, stream, dids: dids.length === cursor - after ? dids : undefined }
}

/**
 * Filters the given DIDs. A DID is kept if it has authenticated to this server recently, or if its
 * account is stored as inactive.
 */
export async function findDidsInCallersOrInactiveAccounts(
  db: Queries,
  dids: string[],
): Promise<Set<string>> {
  if (dids.length === 0) return new Set()
  const rows = await db
    .selectFrom('callers')
    .select('did')
    .where('did', 'in', dids)
    .union(db.selectFrom('inactive_accounts').select('did').where('did', 'in', dids))
    .execute()
  return new Set(rows.map(({ did }) => did))
}

/** Records that an account is not active. `status` says why, such as `deactivated` or `deleted`. */
export async function markAccountInactive(db: Queries, did: string, status: string): Promise<void> {
  await appendToIdentityChangeLog(db, did)
  const report = { status, since: Date.now() }
  await db
    .insertInto('inactive_accounts')
    .values({ did, ...report })
    .onConflict((conflict) => conflict.column('did').doUpdateSet(report))
    .execute()
}

/** Records that an account is active again. */
export async function markAccountActive(db: Queries, did: string): Promise<void> {
  // Tell all server processes of the change, even if the database does not list the account as
  // inactive. A process may have learned from the account's PDS that it was inactive, and must drop
  // that answer from its cache.
  await appendToIdentityChangeLog(db, did)
  await db.deleteFrom('inactive_accounts').where('did', '=', did).execute()
}

/** Discards a DID's stored document, so that every process fetches it again at its next use. */
export async function expireCachedDidDocument(db: Queries, did: string): Promise<void> {
  await appendToIdentityChangeLog(db, did)
  const now = Date.now()
  await db
    .updateTable('callers')
    .set({ document: null, fetched_at: now, changed_at: now, version: sql`version + 1` })
    .where('did', '=', did)
    .execute()
}

/**
 * Erases a DID's authentication data, except what is needed to keep refusing its tokens. A block on
 * the DID and an inactive account status are kept unchanged. Token revocations are kept too, but
 * with a hash in place of the DID.
 */
export async function eraseAuthDataOfDid(db: Queries, did: string): Promise<void> {
  const isStoredAsInactive = await db
    .selectFrom('inactive_accounts')
    .select('did')
    .where('did', '=', did)
    .executeTakeFirst()
  await appendToIdentityChangeLog(db, isStoredAsInactive ? did : null)
  if (!isStoredAsInactive) {
    await db.updateTable('identity_changes').set({ did: null }).where('did', '=', did).execute()
  }
  await db.deleteFrom('callers').where('did', '=', did).execute()
  await db
    .updateTable('revocations')
    .set({ subject: hashErasedDid(did) })
    .where('subject', '=', did)
    .where('kind', '!=', 'block')
    .execute()
}

/**
 * Returns the hash that replaces a DID in the `revocations` table once that user's data has been
 * erased.
 */
export function hashErasedDid(did: string): string {
  return `erased:${hash('sha256', did, 'base64url')}`
}

/**
 * Stores the latest report that the network's event stream is being received, so that every server
 * process can read the report.
 */
export async function recordStreamHealth(db: Queries, health: StreamHealth): Promise<void> {
  const value = JSON.stringify(health)
  await db
    .insertInto('server_settings')
    .values({ name: 'stream_health', value })
    .onConflict((conflict) => conflict.column('name').doUpdateSet({ value }))
    .execute()
}

/** Tells every process to drop a DID from its caches, or to drop all DIDs if `did` is null. */
export async function appendToIdentityChangeLog(db: Queries, did: string | null): Promise<void> {
  // This update changes nothing, but it locks the only row of `change_counter` until the
  // transaction ends. The lock makes log entries commit in the order of their sequence numbers.
  // Without it, a process could read entry 6 before entry 5 has committed, and never see entry 5.
  await sql`update change_counter set version = version`.execute(db)
  const seq = sql<number>`(select coalesce(max(seq), 0) + 1 from identity_changes)`
  await db.insertInto('identity_changes').values({ seq, did, at: Date.now() }).execute()
}
