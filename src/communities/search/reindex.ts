// Rebuilds communities' search terms when they no longer follow from their profiles.
import { type SqlBool, sql } from 'kysely'
import { readInBatches, selectJsonRows } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Condition } from '../browse/listing.js'
import { buildSearchText, TERMS_VERSION } from './words.js'

const BATCH_SIZE = 100

type OnProgress = (done: number, total: number) => void

/** This must be spelled exactly as in the index `communities_outdated`, or each check reads every row. */
const IS_OUTDATED = sql.raw<SqlBool>(
  `search_text != '' and search_text not like '${TERMS_VERSION} %'`,
)
/** A community without a handle is hidden and needs no terms. It gets new ones if it returns. */
const HAS_HANDLE = sql<SqlBool>`handle != did`

/** Rebuilds the search terms that an earlier release made. It is safe to run beside other servers. */
export function reindexIfStale(database: Database, onProgress?: OnProgress): Promise<number> {
  return checkTerms(database, IS_OUTDATED, { fix: true, onProgress })
}

/** Rebuilds all search terms that are wrong, and resolves to the number of communities changed. */
export function reindex(database: Database, onProgress?: OnProgress): Promise<number> {
  return checkTerms(database, HAS_HANDLE, { fix: true, onProgress })
}

/** Counts the communities whose search terms are wrong, and changes nothing. */
export function countWrongSearchTerms(
  database: Database,
  onProgress?: OnProgress,
): Promise<number> {
  return checkTerms(database, HAS_HANDLE, { fix: false, onProgress })
}

/** Counts the chosen communities whose search terms are wrong. With `fix`, it also corrects them. */
async function checkTerms(
  database: Database,
  isChosen: Condition,
  { fix, onProgress }: { fix: boolean; onProgress?: OnProgress },
): Promise<number> {
  const chosen = database.read.selectFrom('communities').where(isChosen)
  const { total } = await chosen
    .select((eb) => eb.fn.countAll<number>().as('total'))
    .executeTakeFirstOrThrow()
  if (total === 0) return 0

  const select = chosen.select(['id', 'cid', 'handle', 'record', 'search_text'])
  let done = 0
  let wrong = 0
  for await (const rows of readInBatches(select, ['id'], { size: BATCH_SIZE })) {
    const corrections = rows.flatMap(({ record, search_text, ...row }) => {
      const text = buildSearchText(JSON.parse(record), row.handle)
      return text === search_text ? [] : { ...row, text }
    })
    if (fix && corrections.length > 0) await saveSearchTexts(database, corrections)
    wrong += corrections.length
    done += rows.length
    onProgress?.(done, Math.max(done, total))
  }
  return wrong
}

/** Skips a community whose profile or handle has changed since it was read, as its terms are newer. */
async function saveSearchTexts(
  database: Database,
  corrections: { id: number; cid: string; handle: string; text: string }[],
): Promise<void> {
  const columns = { id: 'bigint', cid: 'text', handle: 'text', text: 'text' } as const
  const update = sql`update communities set search_text = fresh.text
    from ${selectJsonRows(database.dialect, JSON.stringify(corrections), columns)} as fresh
    where fresh.id = communities.id
      and fresh.cid = communities.cid and fresh.handle = communities.handle`
  await database.writeOne(update.compile(database.read))
}
