import type { Database, Queries } from '../../database/database.js'
import { precompile } from '../../database/precompile.js'
import type { Schema } from '../../database/schema.js'
import { activityTime } from '../store.js'

type Row = Omit<Schema['subscriptions'], 'revision' | 'left_at'>

export type SubscriptionKey = Pick<Row, 'subscriber' | 'community_id'>
export type Subscription = Omit<Row, keyof SubscriptionKey | 'active_at'>

const COLUMNS = [
  'rkey',
  'cid',
  'content_visibility',
  'created_at',
  'active',
  'publication',
] as const

function statements(db: Queries) {
  return {
    lock: precompile<SubscriptionKey, unknown>(() =>
      db.selectFrom('change_counter').select('id').forNoKeyUpdate(),
    ),
    find: precompile<SubscriptionKey, Subscription>(({ subscriber, community_id }) =>
      db
        .selectFrom('subscriptions')
        .select(COLUMNS)
        .where((eb) => eb.and({ subscriber, community_id })),
    ),
    remove: precompile<SubscriptionKey, unknown>(({ subscriber, community_id }) =>
      db.deleteFrom('subscriptions').where((eb) => eb.and({ subscriber, community_id })),
    ),
    insert: precompile<Row, unknown>((slots) => {
      const columns = ['subscriber', 'community_id', 'active_at', ...COLUMNS] as const
      const values = columns.map((column) => [column, slots[column]])
      return db.insertInto('subscriptions').values(Object.fromEntries(values))
    }),
  }
}

export class SubscriptionStore {
  readonly #database: Database
  readonly #sql: ReturnType<typeof statements>

  constructor(database: Database) {
    this.#database = database
    this.#sql = statements(database.read)
  }

  async find(key: SubscriptionKey): Promise<Subscription | undefined> {
    return (await this.#database.read.executeQuery(this.#sql.find(key))).rows[0]
  }

  /** The one way to change a subscription, so the community's count always moves with it. */
  change<After extends Subscription | undefined>(
    key: SubscriptionKey,
    decide: (before: Subscription | undefined) => After,
  ): Promise<{ before: Subscription | undefined; after: After }> {
    const { lock, find, remove, insert } = this.#sql
    return this.#database.write(async (db) => {
      // SQLite has one writer at a time already.
      if (this.#database.dialect === 'postgres') await db.executeQuery(lock(key))
      const [before] = (await db.executeQuery(find(key))).rows
      const after = decide(before)
      if (after === before) return { before, after }

      if (before) await db.executeQuery(remove(key))
      if (after) await db.executeQuery(insert({ ...key, ...after, active_at: activityTime() }))
      return { before, after }
    })
  }
}
