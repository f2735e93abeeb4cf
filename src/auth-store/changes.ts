import { sql } from 'kysely'
import type { Changes } from '../auth/store.js'
import type { Queries } from '../database/database.js'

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
