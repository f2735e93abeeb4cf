// Triggers maintain each community's subscriber counts. `doctor` checks them here against the rows.
import { sql } from 'kysely'
import { readInBatches } from '../../database/batch.js'
import type { Database } from '../../database/database.js'

type OnProgress = (done: number, total: number) => void

/** Counts a community's active subscribers: those who count now (`<=`), or those who wait (`>`). */
const countSubscribers = (waits: '<=' | '>') => sql<number>`(
  select count(*) from subscriptions
  where community_id = communities.id and active = 1 and waits_for ${sql.raw(waits)} openings
    and (select 1 from inactive_accounts where inactive_accounts.did = subscriber) is null
)`
const TRUE_COUNTS = {
  subscriber_count: countSubscribers('<='),
  waiting_count: countSubscribers('>'),
}

/** Returns how many communities have a subscriber count that differs from their rows. */
export async function countWrongCounts(database: Database, onProgress?: OnProgress) {
  return (await findWrongCounts(database, onProgress)).length
}

/** Corrects each wrong subscriber count in a transaction of its own, and returns how many it did. */
export async function fixWrongCounts(database: Database, onProgress?: OnProgress): Promise<number> {
  const ids = await findWrongCounts(database, onProgress)
  for (const [index, id] of ids.entries()) {
    await database.writeExclusive((db) =>
      db.updateTable('communities').set(TRUE_COUNTS).where('id', '=', id).execute(),
    )
    onProgress?.(index + 1, ids.length)
  }
  return ids.length
}

/**
 * Returns the ids of the communities whose counts are wrong. A count and its rows are read by one
 * statement, so writes by a running server cause no false alarm.
 */
async function findWrongCounts({ read: db }: Database, onProgress?: OnProgress): Promise<number[]> {
  const communities = db.selectFrom('communities')
  const all = communities.select((eb) => eb.fn.countAll<number>().as('total'))
  const { total } = await all.executeTakeFirstOrThrow()
  const isWrong = sql<boolean>`subscriber_count != ${TRUE_COUNTS.subscriber_count}
    or waiting_count != ${TRUE_COUNTS.waiting_count}`
  const checked = communities.select(['id', sql<boolean>`(${isWrong})`.as('isWrong')])
  const wrong: number[] = []
  let done = 0
  for await (const rows of readInBatches(checked, ['id'], { size: 200 })) {
    wrong.push(...rows.filter((row) => row.isWrong).map(({ id }) => id))
    done += rows.length
    onProgress?.(done, total)
  }
  return wrong
}
