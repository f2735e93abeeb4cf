import { sql } from 'kysely'
import type {
  FetchConditions,
  IdentityStore,
  StoredDocument,
} from '../../auth/identity/identity-store.js'
import {
  createBatchedFunction,
  precompileQuery,
  selectRowsFromJsonArray,
  selectValuesFromJsonArray,
} from '../batch.js'
import type { Database } from '../database.js'
import { appendToIdentityChangeLog, expireCachedDidDocument, markAccountActive } from './changes.js'

/**
 * A fetched DID document, as a row to write to the `callers` table. `version` is the version that
 * the stored row had just before the fetch, plus one.
 */
interface Save {
  did: string
  document: string | null
  fetched_at: number
  version: number
  stream_since: number | null
}

const SAVE_COLUMNS = {
  did: 'text',
  document: 'text',
  fetched_at: 'bigint',
  version: 'bigint',
  stream_since: 'bigint',
} as const

/**
 * Stores the DID documents of authenticated callers in the database. A newly fetched document
 * replaces the stored one only if nothing wrote the row during the fetch. A version number detects
 * such writes, so the clocks of different processes are never compared.
 */
export class SqlIdentityStore implements IdentityStore {
  readonly read: IdentityStore['read']
  readonly #database: Database
  readonly #save: (save: Save) => Promise<unknown>
  /**
   * The DIDs whose changed document has been saved, but that are not yet in the log from which
   * other processes learn of such changes. If writing to that log fails, the DIDs stay in this set,
   * and are logged when the next document is saved.
   */
  readonly #unlogged = new Set<string>()
  #latestSave: Promise<unknown> | undefined

  constructor(database: Database) {
    const { read: db, dialect } = database
    this.#database = database

    const select = precompileQuery<{ dids: string }, StoredDocument & { did: string }>(({ dids }) =>
      db
        .selectFrom('callers')
        .select(['did', 'document', 'fetched_at as fetchedAt', 'changed_at as changedAt'])
        .select(['version', 'stream_since as streamSince'])
        .where('did', 'in', selectValuesFromJsonArray(dialect, dids)),
    )
    this.read = createBatchedFunction(async (dids: string[]) => {
      const { rows } = await db.executeQuery(select({ dids: JSON.stringify(dids) }))
      const byDid = new Map(rows.map((row) => [row.did, row]))
      return dids.map((did) => byDid.get(did))
    })
    this.#save = createBatchedFunction((saves: Save[]) =>
      this.#upsertDidDocuments(saves).then(() => []),
    )
  }

  async save(
    did: string,
    document: string | null,
    fetchedAt: number,
    conditions?: FetchConditions,
  ): Promise<void> {
    let version = 0
    if (document !== null) version = 1 + ((conditions ?? (await this.read(did)))?.version ?? 0)
    const stream_since = conditions?.streamSince ?? null
    this.#latestSave = this.#save({ did, document, fetched_at: fetchedAt, version, stream_since })
    await this.#latestSave
  }

  expire(did: string): Promise<void> {
    return this.#database.write((db) => expireCachedDidDocument(db, did))
  }

  reactivate(did: string): Promise<void> {
    return this.#database.write((db) => markAccountActive(db, did))
  }

  /** Resolves when every DID document that is being saved has been written or has failed. */
  async waitForPendingSaves(): Promise<void> {
    await Promise.allSettled([this.#latestSave])
  }

  async #upsertDidDocuments(saves: Save[]): Promise<void> {
    const database = this.#database
    const now = Date.now()
    // PostgreSQL refuses an upsert that writes the same row twice. If the batch has several
    // documents for one DID, keep only the one with the highest version.
    const byDid = new Map(
      saves.toSorted((a, b) => a.version - b.version).map((save) => [save.did, save]),
    )
    const rowsToSave = selectRowsFromJsonArray<Save>(
      database.dialect,
      JSON.stringify([...byDid.values()]),
      SAVE_COLUMNS,
    )
    const isNext = sql`excluded.version = callers.version + 1`
    const differs = sql`excluded.document != callers.document`
    // The `isNext` condition is true if the row was not written while the new document was being
    // fetched. If the row was written meanwhile, and its document differs from the new one, there
    // is no telling which is newer. The stored document is then set to null, so that the next
    // request fetches it again.
    //
    // The rows are written in order of DID, so that two processes cannot deadlock.
    const upsert = sql<{ did: string; changed_at: number }>`
      insert into callers (did, document, fetched_at, version, stream_since, seen_at)
      select did, document, fetched_at, version, stream_since, cast(${now} as bigint)
      from ${rowsToSave} as saves where true order by did
      on conflict (did) do update set
        document = case
          when ${isNext} then excluded.document when ${differs} then null else callers.document end,
        fetched_at = case when ${isNext} then excluded.fetched_at else callers.fetched_at end,
        stream_since = case when ${isNext} then excluded.stream_since else callers.stream_since end,
        version = case when ${isNext} or ${differs} then callers.version + 1 else callers.version end,
        changed_at = case when ${differs} then excluded.seen_at else callers.changed_at end,
        seen_at = excluded.seen_at
      returning did, changed_at`
    const { rows } = await database.writeOne(upsert.compile(database.read))
    for (const { did, changed_at } of rows) if (changed_at === now) this.#unlogged.add(did)
    if (this.#unlogged.size === 0) return
    await database.write(async (db) => {
      for (const did of this.#unlogged) await appendToIdentityChangeLog(db, did)
    })
    this.#unlogged.clear()
  }
}
