import { sql } from 'kysely'
import type { IdentityStore, StoredDocument } from '../../auth/identity/caller-resolver.js'
import { batched, jsonRows, jsonValues, precompile } from '../batch.js'
import type { Database } from '../database.js'
import { documentChanged, logChange, setActive } from './changes.js'

interface Save {
  did: string
  document: string | null
  fetched_at: number
}

export class SqlIdentityStore implements IdentityStore {
  readonly read: IdentityStore['read']
  readonly #database: Database
  readonly #save: (save: Save) => Promise<unknown>
  /** Changes that are saved and not logged yet. If the log's write fails, the next save makes it. */
  readonly #unlogged = new Set<string>()
  #latestSave: Promise<unknown> | undefined

  constructor(database: Database) {
    const { read: db, dialect } = database
    this.#database = database

    const select = precompile<{ dids: string }, StoredDocument & { did: string }>(({ dids }) =>
      db
        .selectFrom('callers')
        .select(['did', 'document', 'fetched_at as fetchedAt', 'changed_at as changedAt'])
        .where('did', 'in', jsonValues(dialect, dids)),
    )
    this.read = batched(async (dids: string[]) => {
      const { rows } = await db.executeQuery(select({ dids: JSON.stringify(dids) }))
      const byDid = new Map(rows.map((row) => [row.did, row]))
      return dids.map((did) => byDid.get(did))
    })
    this.#save = batched((saves: Save[]) => this.#saveAll(saves).then(() => []))
  }

  async save(did: string, document: string | null, fetchedAt: number): Promise<void> {
    this.#latestSave = this.#save({ did, document, fetched_at: fetchedAt })
    await this.#latestSave
  }

  expire(did: string): Promise<void> {
    return this.#database.write((db) => documentChanged(db, did))
  }

  reactivate(did: string): Promise<void> {
    return this.#database.write((db) => setActive(db, did))
  }

  /** Resolves when the saves that nobody waits for have ended. */
  async idle(): Promise<void> {
    await this.#latestSave?.catch(() => {})
  }

  async #saveAll(saves: Save[]): Promise<void> {
    const database = this.#database
    const now = Date.now()
    // A statement may touch a row once, so each DID's latest save stands for the others.
    const latest = new Map(
      saves.toSorted((a, b) => a.fetched_at - b.fetched_at).map((save) => [save.did, save]),
    )
    const json = JSON.stringify([...latest.values()])
    const columns = { did: 'text', document: 'text', fetched_at: 'bigint' } as const
    const ifLater = (column: string) =>
      sql.raw(`${column} = case when excluded.fetched_at >= callers.fetched_at
        then excluded.${column} else callers.${column} end`)
    // In order of DID, so that two replicas' statements cannot wait for each other.
    const upsert = sql<{ did: string; changed_at: number }>`
      insert into callers (did, document, fetched_at, seen_at)
      select did, document, fetched_at, cast(${now} as bigint)
      from ${jsonRows<Save>(database.dialect, json, columns)} as saves where true order by did
      on conflict (did) do update set
        ${ifLater('document')}, ${ifLater('fetched_at')}, seen_at = excluded.seen_at,
        changed_at = case when callers.document != excluded.document
          then excluded.seen_at else callers.changed_at end
      returning did, changed_at`
    const { rows } = await database.writeOne(upsert.compile(database.read))
    for (const { did, changed_at } of rows) if (changed_at === now) this.#unlogged.add(did)
    if (this.#unlogged.size === 0) return
    await database.write(async (db) => {
      for (const did of this.#unlogged) await logChange(db, did)
    })
    this.#unlogged.clear()
  }
}
