// Reads and writes rows of `subscriptions`. Concurrent requests share one SQL statement.
import { sql } from 'kysely'
import {
  createBatchedFunction,
  precompileQuery,
  selectRowsFromJsonArray,
} from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'

/** One user's subscription to one community. The row may remain after the user unsubscribes. */
export type Subscription = Schema['subscriptions']
/** The primary key of a subscription. */
export type SubscriptionKey = Pick<Subscription, 'subscriber' | 'community_id'>
/** The batched reader and writer of subscriptions. */
export type SubscriptionRows = ReturnType<typeof createSubscriptionRowStore>

const KEY_COLUMNS = { subscriber: 'text', community_id: 'bigint' } as const
const VALUE_COLUMNS = {
  rkey: 'text',
  cid: 'text',
  content_visibility: 'bigint',
  created_at: 'text',
  active: 'bigint',
  publication: 'text',
  revision: 'bigint',
  active_at: 'bigint',
  subscribed_at: 'bigint',
  left_at: 'bigint',
  waits_for: 'bigint',
} as const

/** Returns a subscription's key as one string, for use in a map. */
export function formatSubscriptionKey({ subscriber, community_id }: SubscriptionKey): string {
  return `${subscriber} ${community_id}`
}

/**
 * Creates the functions that read (`find`) and write (`save`) one row of `subscriptions`. Calls
 * made in the same event-loop turn are batched into one SQL statement. No lock is held between a
 * `find` and the `save` that follows. Instead, the `save` call fails if the row's revision shows
 * that someone else wrote in between.
 */
export function createSubscriptionRowStore(database: Database) {
  const { read: db, dialect } = database
  const listColumns = (each: (name: string) => string) =>
    sql.raw(Object.keys(VALUE_COLUMNS).map(each).join())
  const select = precompileQuery<{ keys: string }, Subscription>(({ keys }) => ({
    compile: () =>
      sql<Subscription>`select subscriptions.* from ${selectRowsFromJsonArray(dialect, keys, KEY_COLUMNS)} as wanted
        join subscriptions using (subscriber, community_id)`.compile(db),
  }))
  const upsert = precompileQuery<{ rows: string }, SubscriptionKey>(({ rows }) => ({
    compile: () =>
      sql<SubscriptionKey>`insert into subscriptions (subscriber, community_id, ${listColumns((name) => name)})
        select given.* from ${selectRowsFromJsonArray(dialect, rows, { ...KEY_COLUMNS, ...VALUE_COLUMNS })} as given
          join communities on id = community_id
        where true ${sql.raw(dialect === 'postgres' ? 'for key share of communities' : '')}
        on conflict (subscriber, community_id) do update
          set ${listColumns((name) => `${name} = excluded.${name}`)}
          where subscriptions.revision + 1 = excluded.revision
        returning subscriber, community_id`.compile(db),
  }))

  return {
    find: createBatchedFunction(async (keys: SubscriptionKey[]) => {
      const { rows } = await db.executeQuery(select({ keys: JSON.stringify(keys) }))
      const found = new Map(rows.map((row) => [formatSubscriptionKey(row), row]))
      return keys.map((key) => found.get(formatSubscriptionKey(key)))
    }),
    /**
     * Stores a row, and resolves to whether it was stored. It is not stored if its community no
     * longer exists, or if a stored row exists and the new `revision` is not exactly one higher.
     */
    save: createBatchedFunction(async (wanted: Subscription[]) => {
      // One SQL statement cannot change a row twice. If the batch has two changes to the same row,
      // keep the later one. The earlier one resolves to false.
      const chosen = new Map(wanted.map((row) => [formatSubscriptionKey(row), row]))
      const query = upsert({ rows: JSON.stringify([...chosen.values()]) })
      const saved = (await database.writeOne(query)).rows.map((key) =>
        chosen.get(formatSubscriptionKey(key)),
      )
      const isSaved = new Set(saved)
      return wanted.map((row) => isSaved.has(row))
    }),
  }
}
