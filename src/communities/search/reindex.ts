// Keeps each community's search terms in line with its profile.
import { type SqlBool, sql } from 'kysely'
import { inBatches, jsonRows } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import { searchTextOf, VERSION } from './words.js'

const BATCH = 100

type Progress = (done: number, total: number) => void

/** Spelled as in the index `communities_stale`, so that finding none costs nothing. */
const isOlder = sql.raw<SqlBool>(`search_text != '' and search_text not like '${VERSION} %'`)
/** One that is gone, or has lost its handle, is indexed again if it returns. */
const isPresent = sql<SqlBool>`handle != did`

/** Makes the terms again where an older release made them. Safe beside any other process. */
export function reindexIfStale(database: Database, onProgress?: Progress): Promise<number> {
  return compare(database, { where: isOlder, fix: true, onProgress })
}

/** Makes the terms again wherever they are wrong. Resolves to how many communities that was. */
export function reindex(database: Database, onProgress?: Progress): Promise<number> {
  return compare(database, { where: isPresent, fix: true, onProgress })
}

/** How many communities `reindex` would change. */
export function countStaleWords(database: Database, onProgress?: Progress): Promise<number> {
  return compare(database, { where: isPresent, fix: false, onProgress })
}

async function compare(
  database: Database,
  { where, fix, onProgress }: { where: typeof isOlder; fix: boolean; onProgress?: Progress },
): Promise<number> {
  const { read: db, dialect } = database
  const chosen = db.selectFrom('communities').where(where)
  const { total } = await chosen
    .select(db.fn.countAll<number>().as('total'))
    .executeTakeFirstOrThrow()
  if (total === 0) return 0

  const select = chosen.select(['id', 'cid', 'handle', 'record', 'search_text'])
  let done = 0
  let wrong = 0
  for await (const rows of inBatches(select, ['id'], { size: BATCH })) {
    const fresh = rows.flatMap(({ record, search_text, ...row }) => {
      const text = searchTextOf(JSON.parse(record), row.handle)
      return text === search_text ? [] : { ...row, text }
    })
    if (fix && fresh.length > 0) {
      const columns = { id: 'bigint', cid: 'text', handle: 'text', text: 'text' } as const
      // A profile that has changed meanwhile has newer terms.
      const update = sql`update communities set search_text = fresh.text
        from ${jsonRows(dialect, JSON.stringify(fresh), columns)} as fresh
        where fresh.id = communities.id
          and fresh.cid = communities.cid and fresh.handle = communities.handle`
      await database.writeOne(update.compile(db))
    }
    wrong += fresh.length
    done += rows.length
    onProgress?.(done, Math.max(done, total))
  }
  return wrong
}
