// Triggers keep each community's counts. This checks them against the rows, for `doctor`.
import { sql } from 'kysely'
import { inBatches } from '../../database/batch.js'
import type { Database } from '../../database/database.js'

type OnProgress = (done: number, total: number) => void

const countOf = (waits: '<=' | '>') => sql<number>`(
  select count(*) from subscriptions
  where community_id = communities.id and active = 1 and waits_for ${sql.raw(waits)} openings
    and (select 1 from inactive_accounts where inactive_accounts.did = subscriber) is null
)`
const ACTUAL = { subscriber_count: countOf('<='), waiting_count: countOf('>') }

/** How many communities have a count that differs from their rows. */
export async function countWrongCounts(database: Database, onProgress?: OnProgress) {
  return (await findWrong(database, onProgress)).length
}

/** Mends the wrong counts, each in a transaction of its own. Returns how many there were. */
export async function recount(database: Database, onProgress?: OnProgress): Promise<number> {
  const ids = await findWrong(database, onProgress)
  for (const [index, id] of ids.entries()) {
    await database.writeExclusive((db) =>
      db.updateTable('communities').set(ACTUAL).where('id', '=', id).execute(),
    )
    onProgress?.(index + 1, ids.length)
  }
  return ids.length
}

/** One statement reads a count and its rows, so a busy server causes no false alarm. */
async function findWrong({ read: db }: Database, onProgress?: OnProgress): Promise<number[]> {
  const communities = db.selectFrom('communities')
  const all = communities.select((eb) => eb.fn.countAll<number>().as('total'))
  const { total } = await all.executeTakeFirstOrThrow()
  const isWrong = sql<boolean>`subscriber_count != ${ACTUAL.subscriber_count}
    or waiting_count != ${ACTUAL.waiting_count}`
  const checked = communities.select(['id', sql<boolean>`(${isWrong})`.as('isWrong')])
  const wrong: number[] = []
  let done = 0
  for await (const rows of inBatches(checked, ['id'], { size: 200 })) {
    wrong.push(...rows.filter((row) => row.isWrong).map(({ id }) => id))
    done += rows.length
    onProgress?.(done, total)
  }
  return wrong
}
