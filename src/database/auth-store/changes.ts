// Changes to what auth knows of a DID. Each function that writes belongs in a `database.write`
// job, and adds to a log that every process reads within half a second of the commit.
import { hash } from 'node:crypto'
import { sql } from 'kysely'
import type { StreamHealth } from '../../auth/identity/caller-resolver.js'
import type { Changes } from '../../auth/stores/store.js'
import type { Queries } from '../database.js'

/** Past this many, it is cheaper to empty the caches. */
const MAX_CHANGES = 5000

/** Reads the log of changed DIDs, and the event stream's health. */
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
  // An entry may name no DID, or have been swept.
  const dids = changes.flatMap(({ did }) => did ?? [])
  return { cursor, stream, dids: dids.length === cursor - after ? dids : undefined }
}

/** Those of these DIDs that have signed in lately, or are stored as inactive. */
export async function knownToAuth(db: Queries, dids: string[]): Promise<Set<string>> {
  if (dids.length === 0) return new Set()
  const rows = await db
    .selectFrom('callers')
    .select('did')
    .where('did', 'in', dids)
    .union(db.selectFrom('inactive_accounts').select('did').where('did', 'in', dids))
    .execute()
  return new Set(rows.map(({ did }) => did))
}

/** `status` is the network's word for it, such as `deactivated` or `deleted`. */
export async function setInactive(db: Queries, did: string, status: string): Promise<void> {
  await logChange(db, did)
  const report = { status, since: Date.now() }
  await db
    .insertInto('inactive_accounts')
    .values({ did, ...report })
    .onConflict((conflict) => conflict.column('did').doUpdateSet(report))
    .execute()
}

export async function setActive(db: Queries, did: string): Promise<void> {
  // Also with no row to delete: a process may have heard "inactive" from the PDS itself.
  await logChange(db, did)
  await db.deleteFrom('inactive_accounts').where('did', '=', did).execute()
}

/** Has the DID's document fetched anew at its next use. */
export async function documentChanged(db: Queries, did: string): Promise<void> {
  await logChange(db, did)
  const now = Date.now()
  await db
    .updateTable('callers')
    .set({ document: null, fetched_at: now, changed_at: now })
    .where('did', '=', did)
    .execute()
}

/**
 * Removes what auth holds about a DID, except what keeps someone out: a block, an inactive
 * status, and revocations, which stay under a hash of the DID.
 */
export async function forgetDid(db: Queries, did: string): Promise<void> {
  const isNamedAnyway = await db
    .selectFrom('inactive_accounts')
    .select('did')
    .where('did', '=', did)
    .executeTakeFirst()
  await logChange(db, isNamedAnyway ? did : null)
  if (!isNamedAnyway) {
    await db.updateTable('identity_changes').set({ did: null }).where('did', '=', did).execute()
  }
  await db.deleteFrom('callers').where('did', '=', did).execute()
  await db
    .updateTable('revocations')
    .set({ subject: erasedName(did) })
    .where('subject', '=', did)
    .where('kind', '!=', 'block')
    .execute()
}

export function erasedName(did: string): string {
  return `erased:${hash('sha256', did, 'base64url')}`
}

export async function recordStreamHealth(db: Queries, health: StreamHealth): Promise<void> {
  const value = JSON.stringify(health)
  await db
    .insertInto('server_settings')
    .values({ name: 'stream_health', value })
    .onConflict((conflict) => conflict.column('name').doUpdateSet({ value }))
    .execute()
}

export async function logChange(db: Queries, did: string | null): Promise<void> {
  // The counter's lock makes entries commit in the order of their numbers, so no reader skips one.
  await sql`update change_counter set version = version`.execute(db)
  const seq = sql<number>`(select coalesce(max(seq), 0) + 1 from identity_changes)`
  await db.insertInto('identity_changes').values({ seq, did, at: Date.now() }).execute()
}
