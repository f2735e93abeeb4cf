// Changes to what the guard knows about a DID. Call each function that writes inside a
// `database.write` job. It adds to a log that every process reads within half a second.
import { hash } from 'node:crypto'
import { sql } from 'kysely'
import type { StreamHealth } from '../../auth/identity/identity-store.js'
import type { Changes } from '../../auth/stores/store.js'
import type { Queries } from '../database.js'

/** A process that is more log entries behind than this empties its caches instead of reading them. */
const MAX_CHANGES = 5000

/** Reads which DIDs have changed since log entry number `after`, and the event stream's health. */
export async function readChanges(db: Queries, after: number | undefined): Promise<Changes> {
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
  // If an entry names no DID or has been deleted, no list is returned, and every cache is emptied.
  const dids = changes.flatMap(({ did }) => did ?? [])
  return { cursor, stream, dids: dids.length === cursor - after ? dids : undefined }
}

/** Returns those of `dids` that have signed in lately, or whose account is stored as inactive. */
export async function filterKnownDids(db: Queries, dids: string[]): Promise<Set<string>> {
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
export async function setInactive(db: Queries, did: string, status: string): Promise<void> {
  await logChange(db, did)
  const report = { status, since: Date.now() }
  await db
    .insertInto('inactive_accounts')
    .values({ did, ...report })
    .onConflict((conflict) => conflict.column('did').doUpdateSet(report))
    .execute()
}

/** Records that an account is active again. */
export async function setActive(db: Queries, did: string): Promise<void> {
  // The change is logged even if there is no row, since a process may have cached the PDS's answer.
  await logChange(db, did)
  await db.deleteFrom('inactive_accounts').where('did', '=', did).execute()
}

/** Discards a DID's stored document, so that every process fetches it again at its next use. */
export async function expireDocument(db: Queries, did: string): Promise<void> {
  await logChange(db, did)
  const now = Date.now()
  await db
    .updateTable('callers')
    .set({ document: null, fetched_at: now, changed_at: now, version: sql`version + 1` })
    .where('did', '=', did)
    .execute()
}

/**
 * Erases what the guard stores about a DID, except the rows that refuse its tokens. A block and an
 * inactive status stay as they are, and revocations stay under a hash of the DID.
 */
export async function forgetDid(db: Queries, did: string): Promise<void> {
  const isStoredAsInactive = await db
    .selectFrom('inactive_accounts')
    .select('did')
    .where('did', '=', did)
    .executeTakeFirst()
  await logChange(db, isStoredAsInactive ? did : null)
  if (!isStoredAsInactive) {
    await db.updateTable('identity_changes').set({ did: null }).where('did', '=', did).execute()
  }
  await db.deleteFrom('callers').where('did', '=', did).execute()
  await db
    .updateTable('revocations')
    .set({ subject: toErasedName(did) })
    .where('subject', '=', did)
    .where('kind', '!=', 'block')
    .execute()
}

/** Returns the hashed name under which an erased DID's revocations are kept. */
export function toErasedName(did: string): string {
  return `erased:${hash('sha256', did, 'base64url')}`
}

/** Stores the indexer's latest report that its event stream is running. */
export async function recordStreamHealth(db: Queries, health: StreamHealth): Promise<void> {
  const value = JSON.stringify(health)
  await db
    .insertInto('server_settings')
    .values({ name: 'stream_health', value })
    .onConflict((conflict) => conflict.column('name').doUpdateSet({ value }))
    .execute()
}

/** Tells every process to drop a DID from its caches, or to drop all DIDs if `did` is null. */
export async function logChange(db: Queries, did: string | null): Promise<void> {
  // This update only takes a row lock. The lock makes entries commit in the order of their numbers,
  // so that no reader skips one.
  await sql`update change_counter set version = version`.execute(db)
  const seq = sql<number>`(select coalesce(max(seq), 0) + 1 from identity_changes)`
  await db.insertInto('identity_changes').values({ seq, did, at: Date.now() }).execute()
}
