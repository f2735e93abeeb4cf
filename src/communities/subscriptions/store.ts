import { sql } from 'kysely'
import { batched, jsonRows } from '../../database/batch.js'
import { changing } from '../../database/changes.js'
import type { Database } from '../../database/database.js'
import { precompile } from '../../database/precompile.js'
import type { Schema } from '../../database/schema.js'
import { unavailable } from '../../errors.js'
import { nowMicros } from '../clock.js'
import { notFound } from '../visibility.js'
import { mergeRecords } from './merge.js'
import { saveRecord } from './record-store.js'

export type Subscription = Schema['subscriptions']
export type SubscriptionKey = Pick<Subscription, 'subscriber' | 'community_id'>

export interface Change<After = Subscription | undefined> {
  before: Subscription | undefined
  after: After
}

/** Each lost round means that another change to the same subscription was stored. */
const MAX_ROUNDS = 100
/** By then our own write has come back on the stream, if it ever will. */
const ECHO_MICROS = 10 * 60e6

const KEY = { subscriber: 'text', community_id: 'bigint' } as const
const VALUES = {
  rkey: 'text',
  cid: 'text',
  content_visibility: 'bigint',
  created_at: 'text',
  active: 'bigint',
  publication: 'text',
  revision: 'bigint',
  active_at: 'bigint',
  left_at: 'bigint',
} as const

const idOf = (key: SubscriptionKey) => `${key.subscriber} ${key.community_id}`

function statements({ read: db, dialect }: Database) {
  const list = (each: (name: string) => string) => sql.raw(Object.keys(VALUES).map(each).join())
  const compiled = <Row>(query: ReturnType<typeof sql<Row>>) => ({
    compile: () => query.compile(db),
  })
  return {
    find: precompile<{ keys: string }, Subscription>(({ keys }) =>
      compiled(sql`select subscriptions.* from ${jsonRows(dialect, keys, KEY)} as wanted
        join subscriptions using (subscriber, community_id)`),
    ),
    // Stores only the rows whose revision follows the stored one, and whose community is still there.
    save: precompile<{ rows: string }, SubscriptionKey>(({ rows }) =>
      compiled(sql`insert into subscriptions (subscriber, community_id, ${list((name) => name)})
        select given.* from ${jsonRows(dialect, rows, { ...KEY, ...VALUES })} as given
          join communities on id = community_id
        where true ${sql.raw(dialect === 'postgres' ? 'for key share of communities' : '')}
        on conflict (subscriber, community_id) do update
          set ${list((name) => `${name} = excluded.${name}`)}
          where subscriptions.revision + 1 = excluded.revision
        returning subscriber, community_id`),
    ),
  }
}

/** The changes of one turn share two statements, and hold no lock between them. */
export class SubscriptionStore {
  readonly #database: Database
  readonly #sql: ReturnType<typeof statements>

  constructor(database: Database) {
    this.#database = database
    this.#sql = statements(database)
  }

  readonly find = batched(async (keys: SubscriptionKey[]) => {
    const { rows } = await this.#database.read.executeQuery(
      this.#sql.find({ keys: JSON.stringify(keys) }),
    )
    const found = new Map(rows.map((row) => [idOf(row), row]))
    return keys.map((key) => found.get(idOf(key)))
  })

  readonly #save = batched(async (wanted: Subscription[]) => {
    // One statement may change a row once, so of two changes to a row one loses.
    const chosen = new Map(wanted.map((row) => [idOf(row), row]))
    const query = this.#sql.save({ rows: JSON.stringify([...chosen.values()]) })
    const { rows } = await this.#database.writeOne(query)
    const saved = new Set(rows.map((key) => chosen.get(idOf(key))))
    return wanted.map((row) => saved.has(row))
  })

  /** Stores what `decide` returns, unless that is what it was given. Asks again if it lost a race. */
  async change<After extends Subscription | undefined>(
    key: SubscriptionKey,
    decide: (before: Subscription | undefined) => After,
  ): Promise<Change<After>> {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const before = await this.find(key)
      const after = decide(before)
      if (!after || after === before) return { before, after }
      if (await this.#save({ ...after, revision: (before?.revision ?? 0) + 1 }))
        return { before, after }
      const community = this.#database.read.selectFrom('communities').select('id')
      if (!(await community.where('id', '=', key.community_id).executeTakeFirst())) {
        throw notFound('CommunityNotFound')
      }
    }
    throw unavailable('overloaded')
  }

  /** Takes note that the subscription's record is now in its subscriber's repository. */
  confirm(subscription: Subscription, subject: string): Promise<Change> {
    const { subscriber, community_id, rkey, cid, content_visibility, created_at, left_at } =
      subscription
    const record = { subscriber, subject, rkey, cid, content_visibility, created_at }
    return changing(this.#database, async (db) => {
      const row = db
        .selectFrom('subscriptions')
        .selectAll()
        .where((eb) => eb.and({ subscriber, community_id }))
      const before = await row.executeTakeFirst()
      await db
        .deleteFrom('subscription_records')
        .where((eb) => eb.and({ subject, subscriber }))
        .where('written_at', '<', Math.min(left_at, nowMicros() - ECHO_MICROS))
        .execute()
      await saveRecord(db, { ...record, written_at: nowMicros() })
      await mergeRecords(db, { subscriber, subject })
      return { before, after: await row.executeTakeFirst() }
    })
  }

  /** The keys of the records that count for it, and of one whose write was never confirmed. */
  async recordsOf(subscription: Subscription, subject: string, limit: number): Promise<string[]> {
    const { subscriber, left_at, publication, rkey } = subscription
    if (publication === 'none') return []
    const records = await this.#database.read
      .selectFrom('subscription_records')
      .select('rkey')
      .where((eb) => eb.and({ subject, subscriber }))
      .where('written_at', '>', left_at)
      .where('rkey', '!=', rkey)
      .orderBy('rkey')
      .limit(limit - 1)
      .execute()
    return [rkey, ...records.map((record) => record.rkey)]
  }
}
