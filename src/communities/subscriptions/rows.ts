// Reads and writes single rows of `subscriptions` for many requests at once.
import { sql } from 'kysely'
import { batchCalls, precompile, selectJsonRows } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'

/** One user's subscription to one community. An ended one may still have a row. */
export type Subscription = Schema['subscriptions']
/** The primary key of a subscription. */
export type SubscriptionKey = Pick<Subscription, 'subscriber' | 'community_id'>
/** The batched reader and writer of subscriptions. */
export type SubscriptionRows = ReturnType<typeof createSubscriptionRows>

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
export function formatKey({ subscriber, community_id }: SubscriptionKey): string {
  return `${subscriber} ${community_id}`
}

/**
 * Creates `find` and `save`. The calls of one event-loop turn share one statement. No lock is held
 * between a `find` and its `save`: the row's revision shows whether someone else wrote in between.
 */
export function createSubscriptionRows(database: Database) {
  const { read: db, dialect } = database
  const listColumns = (each: (name: string) => string) =>
    sql.raw(Object.keys(VALUE_COLUMNS).map(each).join())
  const select = precompile<{ keys: string }, Subscription>(({ keys }) => ({
    compile: () =>
      sql<Subscription>`select subscriptions.* from ${selectJsonRows(dialect, keys, KEY_COLUMNS)} as wanted
        join subscriptions using (subscriber, community_id)`.compile(db),
  }))
  const upsert = precompile<{ rows: string }, SubscriptionKey>(({ rows }) => ({
    compile: () =>
      sql<SubscriptionKey>`insert into subscriptions (subscriber, community_id, ${listColumns((name) => name)})
        select given.* from ${selectJsonRows(dialect, rows, { ...KEY_COLUMNS, ...VALUE_COLUMNS })} as given
          join communities on id = community_id
        where true ${sql.raw(dialect === 'postgres' ? 'for key share of communities' : '')}
        on conflict (subscriber, community_id) do update
          set ${listColumns((name) => `${name} = excluded.${name}`)}
          where subscriptions.revision + 1 = excluded.revision
        returning subscriber, community_id`.compile(db),
  }))

  return {
    find: batchCalls(async (keys: SubscriptionKey[]) => {
      const { rows } = await db.executeQuery(select({ keys: JSON.stringify(keys) }))
      const found = new Map(rows.map((row) => [formatKey(row), row]))
      return keys.map((key) => found.get(formatKey(key)))
    }),
    /** Resolves to false unless the revision follows the stored one, and the community exists. */
    save: batchCalls(async (wanted: Subscription[]) => {
      // A statement may change a row only once, so of two changes to one row the later is stored.
      const chosen = new Map(wanted.map((row) => [formatKey(row), row]))
      const query = upsert({ rows: JSON.stringify([...chosen.values()]) })
      const saved = (await database.writeOne(query)).rows.map((key) => chosen.get(formatKey(key)))
      const isSaved = new Set(saved)
      return wanted.map((row) => isSaved.has(row))
    }),
  }
}
