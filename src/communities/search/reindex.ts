// Rebuilds the `search_text` column, which holds the words that a community is indexed under,
// wherever it differs from what this release would build from the community's profile.
import { type SqlBool, sql } from 'kysely'
import { readInBatches, selectRowsFromJsonArray } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Condition } from '../browse/listing.js'
import { buildSearchText, TERMS_VERSION } from './words.js'

const BATCH_SIZE = 100

type OnProgress = (done: number, total: number) => void

/**
 * The SQL condition that a community's `search_text` was built by an earlier release. It must be
 * written exactly like the condition of the partial index `communities_outdated`. Otherwise the
 * database cannot use that index, and reads every row.
 */
const IS_OUTDATED = sql.raw<SqlBool>(
  `search_text != '' and search_text not like '${TERMS_VERSION} %'`,
)
/**
 * The SQL condition that a community has a handle. A community that has lost its handle has its DID
 * in the `handle` column instead. Such a community is never shown, so its search index entries need
 * not be rebuilt until it gets a handle again.
 */
const HAS_HANDLE = sql<SqlBool>`handle != did`

/**
 * Rebuilds the full-text index entries that an earlier release wrote, and resolves to the number of
 * communities changed. It is safe to call while other servers use the same database.
 */
export function rebuildOutdatedSearchTexts(
  database: Database,
  onProgress?: OnProgress,
): Promise<number> {
  return countOrFixWrongSearchTexts(database, IS_OUTDATED, { fix: true, onProgress })
}

/**
 * Checks each community's full-text index entries against its profile, and rebuilds those that are
 * wrong. Resolves to the number of communities changed.
 */
export function rebuildAllSearchTexts(
  database: Database,
  onProgress?: OnProgress,
): Promise<number> {
  return countOrFixWrongSearchTexts(database, HAS_HANDLE, { fix: true, onProgress })
}

/**
 * Counts the communities whose full-text index entries do not match their profiles. It changes
 * nothing.
 */
export function countWrongSearchTexts(
  database: Database,
  onProgress?: OnProgress,
): Promise<number> {
  return countOrFixWrongSearchTexts(database, HAS_HANDLE, { fix: false, onProgress })
}

/**
 * Recomputes the searchable words (the `search_text` column) of each community that meets the
 * `isChosen` condition, and counts the communities whose stored value differs. If the `fix` option
 * is true, it also stores the recomputed values.
 */
async function countOrFixWrongSearchTexts(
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
    if (fix && corrections.length > 0) await updateSearchTextsIfRowUnchanged(database, corrections)
    wrong += corrections.length
    done += rows.length
    onProgress?.(done, Math.max(done, total))
  }
  return wrong
}

/**
 * Stores the corrected `search_text` of each community. A community is skipped if its profile or
 * handle has changed since it was read, because that change already stored a newer text.
 */
async function updateSearchTextsIfRowUnchanged(
  database: Database,
  corrections: { id: number; cid: string; handle: string; text: string }[],
): Promise<void> {
  const columns = { id: 'bigint', cid: 'text', handle: 'text', text: 'text' } as const
  const update = sql`update communities set search_text = fresh.text
    from ${selectRowsFromJsonArray(database.dialect, JSON.stringify(corrections), columns)} as fresh
    where fresh.id = communities.id
      and fresh.cid = communities.cid and fresh.handle = communities.handle`
  await database.writeOne(update.compile(database.read))
}
