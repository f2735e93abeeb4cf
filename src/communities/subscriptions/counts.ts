// Database triggers maintain each community's subscriber counts. The `doctor` command uses this
// file to check those counts against the rows of `subscriptions`.
import { sql } from 'kysely'
import { readInBatches } from '../../database/batch.js'
import type { Database } from '../../database/database.js'

type OnProgress = (done: number, total: number) => void

/**
 * Builds the SQL that counts a community's active subscribers. Someone who subscribes while a
 * community is private is left out of its subscriber count until it stops being private. Pass `>`
 * to count only those users, or `<=` to count all other subscribers.
 */
const countSubscribers = (waits: '<=' | '>') => sql<number>`(
  select count(*) from subscriptions
  where community_id = communities.id and active = 1 and waits_for ${sql.raw(waits)} openings
    and (select 1 from inactive_accounts where inactive_accounts.did = subscriber) is null
)`
const TRUE_COUNTS = {
  subscriber_count: countSubscribers('<='),
  waiting_count: countSubscribers('>'),
}

/**
 * Returns how many communities have a stored subscriber count that differs from a recount of their
 * subscriptions.
 */
export async function countWrongSubscriberCounts(database: Database, onProgress?: OnProgress) {
  return (await findIdsWithWrongSubscriberCounts(database, onProgress)).length
}

/**
 * Corrects each community's wrong subscriber counts, in one transaction per community. Returns the
 * number of communities corrected.
 */
export async function fixWrongSubscriberCounts(
  database: Database,
  onProgress?: OnProgress,
): Promise<number> {
  const ids = await findIdsWithWrongSubscriberCounts(database, onProgress)
  for (const [index, id] of ids.entries()) {
    await database.writeExclusive((db) =>
      db.updateTable('communities').set(TRUE_COUNTS).where('id', '=', id).execute(),
    )
    onProgress?.(index + 1, ids.length)
  }
  return ids.length
}

/**
 * Returns the ids of the communities whose stored subscriber counts are wrong. One SQL statement
 * both reads a stored count and recounts the subscriptions, so a concurrent write cannot make a
 * correct count look wrong.
 */
async function findIdsWithWrongSubscriberCounts(
  { read: db }: Database,
  onProgress?: OnProgress,
): Promise<number[]> {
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
