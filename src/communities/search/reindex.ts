import { sql } from 'kysely'
import { jsonRows } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import { searchTextOf } from './words.js'

const BATCH = 200
const FLAG = 'search_is_stale'

/** Rebuilds the search terms, if a migration asked for that. Safe beside other starting replicas. */
export async function reindexIfStale(database: Database): Promise<void> {
  const { read: db, dialect } = database
  const flag = db.selectFrom('server_settings').select('name').where('name', '=', FLAG)
  if (!(await flag.executeTakeFirst())) return

  const select = db.selectFrom('communities').select(['id', 'revision', 'record']).orderBy('id')
  for (let after: number | undefined = 0; after !== undefined; ) {
    const rows = await select.where('id', '>', after).limit(BATCH).execute()
    const texts = rows.map(({ record, ...row }) => ({
      ...row,
      text: searchTextOf(JSON.parse(record)),
    }))
    const columns = { id: 'bigint', revision: 'bigint', text: 'text' } as const
    const update = sql`update communities set search_text = fresh.text
      from ${jsonRows(dialect, JSON.stringify(texts), columns)} as fresh
      where fresh.id = communities.id and fresh.revision = communities.revision`
    await database.writeOne(update.compile(db))
    after = rows[BATCH - 1]?.id
  }
  await database.writeOne(db.deleteFrom('server_settings').where('name', '=', FLAG).compile())
}
