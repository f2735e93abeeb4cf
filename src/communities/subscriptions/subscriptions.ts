// `subscribe` and `unsubscribe`. With a session token they also write to the caller's repository.
import { TID } from '@atproto/common-web'
import { sql } from 'kysely'
import type { Auth } from '../../auth/types.js'
import { batched, jsonRows, precompile } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'
import { unavailable, XrpcError } from '../../lib/errors.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { recordCid } from '../cid.js'
import { nowMicros } from '../clock.js'
import { parseReference } from '../names.js'
import { type PdsClient, PdsError } from '../pds/client.js'
import type { CommunityStore } from '../store.js'
import { existsFor, notFound } from '../visibility.js'
import { SUBSCRIPTION, saveRecord, subscriptionUri } from './records.js'

/** Other clients write a new record for each subscribe, so a user may hold several. */
const MAX_RECORDS_DELETED = 20
/** Each lost round means that another change to the same subscription was stored. */
const MAX_ROUNDS = 100
/** By then our own write has come back on the stream, if it ever will. */
const ECHO_MICROS = 10 * 60e6

type Subscription = Schema['subscriptions']
type Key = Pick<Subscription, 'subscriber' | 'community_id'>
type Decide<After> = (before: Subscription | undefined) => After

interface Change<After = Subscription | undefined> {
  before: Subscription | undefined
  after: After
}

/** Calls one method on the caller's own repository. */
type OwnRepo = (method: 'putRecord' | 'deleteRecord', input: object) => Promise<unknown>
type ClientFor = (caller: string, pds: string) => PdsClient

export class Subscriptions {
  readonly #database: Database
  readonly #communities: CommunityStore
  readonly #clientFor: ClientFor
  readonly #rows: ReturnType<typeof batchedRows>
  /** Keeps the PDS calls for one subscription in order. */
  readonly #queue = new KeyedQueue({ maxWaitingPerKey: 256, maxWaitMs: 15_000 })

  constructor(database: Database, communities: CommunityStore, clientFor: ClientFor) {
    this.#database = database
    this.#communities = communities
    this.#clientFor = clientFor
    this.#rows = batchedRows(database)
  }

  async subscribe(auth: Auth, reference: string, contentVisibility: number) {
    const community = await this.#communities.summary(parseReference(reference))
    if (!community || !existsFor(auth.did, community)) throw notFound('CommunityNotFound')
    const key = { subscriber: auth.did, community_id: community.id }
    const now = nowMicros()
    const wanted: Decide<Subscription> = (before) => {
      if (!before?.active) return draft(key, community.did, contentVisibility, before)
      // A repeat keeps the first settings, and is noted: the record may be deleted already, and its event still on the way.
      return before.subscribed_at < now ? { ...before, subscribed_at: now } : before
    }

    const repo = this.#repoOf(auth)
    const { before, after } = await (repo
      ? this.#queue.run(idOf(key), () => this.#publish(repo, key, community.did, wanted))
      : this.#change(key, wanted))
    if (!after?.active) throw notFound('CommunityNotFound')
    return {
      uri: subscriptionUri(auth.did, after.rkey),
      cid: after.cid,
      existing: before?.active === 1,
      published: after.publication === 'done',
    }
  }

  /** A subscriber may leave a community that has since become private. */
  async unsubscribe(auth: Auth, reference: string) {
    const community = await this.#communities.summary(parseReference(reference))
    if (!community || community.hidden) throw notFound('CommunityNotFound')
    const key = { subscriber: auth.did, community_id: community.id }
    const exists = existsFor(auth.did, community)
    if (!exists && !(await this.#isCounted(key))) throw notFound('CommunityNotFound')

    const repo = this.#repoOf(auth)
    const { wasActive, left } = await (repo
      ? this.#queue.run(idOf(key), () => this.#unpublish(repo, key, community.did))
      : this.#end(key, community.did))
    if (!wasActive) {
      throw new XrpcError(400, 'NotSubscribed', 'You are not subscribed to this community')
    }
    const uris = left.map((rkey) => subscriptionUri(auth.did, rkey))
    return { success: true, ...(uris.length > 0 && { uri: uris[0], uris }) }
  }

  /** The record's key is stored before the PDS is called, so a retry cannot leave two records. */
  async #publish(
    repo: OwnRepo,
    key: Key,
    subject: string,
    wanted: Decide<Subscription>,
  ): Promise<Change> {
    const intent = await this.#change(key, (before): Subscription => {
      const row = wanted(before)
      if (row.publication === 'done') return row
      const cid = recordCid(recordOf(subject, row))
      return { ...row, cid, active: before?.active ?? 0, publication: 'attempted' }
    })
    if (intent.after.publication === 'done') return intent
    const { subscriber, rkey, cid, content_visibility, created_at, left_at } = intent.after
    await repo('putRecord', { rkey, record: recordOf(subject, intent.after) })

    return this.#database.writeExclusive(async (db) => {
      const row = db
        .selectFrom('subscriptions')
        .selectAll()
        .where((eb) => eb.and(key))
      // The stream may have confirmed this call's own record first.
      const before = intent.before?.rkey === rkey ? await row.executeTakeFirst() : intent.before
      await db
        .deleteFrom('subscription_records')
        .where((eb) => eb.and({ subject, subscriber }))
        .where('written_at', '<', Math.min(left_at, nowMicros() - ECHO_MICROS))
        .execute()
      const record = { subscriber, subject, rkey, cid, content_visibility, created_at }
      await saveRecord(db, { ...record, written_at: nowMicros() })
      return { before, after: await row.executeTakeFirst() }
    })
  }

  /** Deletes the records that it can, and ends the subscription even if the PDS fails. */
  async #unpublish(repo: OwnRepo, key: Key, subject: string) {
    const held = await this.#rows.find(key)
    const rkeys = await this.#rkeysOf(held, subject)
    const deleted: string[] = []
    try {
      for (const rkey of rkeys.slice(0, MAX_RECORDS_DELETED)) {
        await repo('deleteRecord', { rkey })
        deleted.push(rkey)
      }
    } catch (error) {
      if (!(error instanceof PdsError)) throw error
    }
    // The stream may have ended it first, on seeing the deletes.
    const { wasActive, left } = await this.#end(key, subject, deleted)
    return { wasActive: wasActive || held?.active === 1, left }
  }

  /** `left` holds the keys of the records that may still be in the caller's repository. */
  async #end(key: Key, subject: string, deleted: string[] = []) {
    const { before } = await this.#change(key, (row): Subscription | undefined => {
      // An unconfirmed attempt is kept, so that a later call can still reuse or delete its record.
      if (!row || (!row.active && !deleted.includes(row.rkey))) return row
      return { ...row, active: 0, publication: 'none', left_at: nowMicros() }
    })
    const left = (await this.#rkeysOf(before, subject)).filter((rkey) => !deleted.includes(rkey))
    return { wasActive: before?.active === 1, left }
  }

  /** The keys of the records that count for it, and of one whose write was never confirmed. */
  async #rkeysOf(row: Subscription | undefined, subject: string): Promise<string[]> {
    if (!row || row.publication === 'none') return []
    const records = await this.#database.read
      .selectFrom('subscription_records')
      .select('rkey')
      .where((eb) => eb.and({ subject, subscriber: row.subscriber }))
      .where('written_at', '>', row.left_at)
      .orderBy('rkey')
      .execute()
    return [...new Set([row.rkey, ...records.map(({ rkey }) => rkey)])]
  }

  async #isCounted(key: Key): Promise<boolean> {
    const counted = await this.#database.read
      .selectFrom('subscriptions')
      .innerJoin('communities', 'id', 'community_id')
      .select('id')
      .where((eb) => eb.and({ ...key, active: 1 }))
      .whereRef('waits_for', '<=', 'openings')
      .executeTakeFirst()
    return counted !== undefined
  }

  /** Stores what `decide` returns, unless that is what it was given. Asks again if it lost a race. */
  async #change<After extends Subscription | undefined>(
    key: Key,
    decide: Decide<After>,
  ): Promise<Change<After>> {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const before = await this.#rows.find(key)
      const after = decide(before)
      if (!after || after === before) return { before, after }
      const revision = (before?.revision ?? 0) + 1
      if (await this.#rows.save({ ...after, revision })) return { before, after }
      const community = this.#database.read.selectFrom('communities').select('id')
      if (!(await community.where('id', '=', key.community_id).executeTakeFirst())) {
        throw notFound('CommunityNotFound')
      }
    }
    throw unavailable('overloaded')
  }

  /** Only a session token may write there, and only at the PDS that confirmed it. */
  #repoOf({ kind, did, pds, token }: Auth): OwnRepo | undefined {
    if (kind !== 'session' || !pds) return undefined
    const client = this.#clientFor(did, pds)
    return (method, input) =>
      client.procedure(
        `com.atproto.repo.${method}`,
        { repo: did, collection: SUBSCRIPTION, ...input },
        `Bearer ${token.compact}`,
      )
  }
}

function recordOf(subject: string, row: Pick<Subscription, 'created_at' | 'content_visibility'>) {
  const { created_at: createdAt, content_visibility: contentVisibility } = row
  return { $type: SUBSCRIPTION, subject, createdAt, contentVisibility }
}

/** A new subscription. It takes over the key and date of an attempt that may have left a record. */
function draft(
  key: Key,
  subject: string,
  content_visibility: number,
  before: Subscription | undefined,
): Subscription {
  const attempt = before?.publication === 'attempted' ? before : undefined
  const fields = { created_at: attempt?.created_at ?? new Date().toISOString(), content_visibility }
  const now = nowMicros()
  return {
    ...key,
    ...fields,
    rkey: attempt?.rkey ?? TID.nextStr(),
    cid: recordCid(recordOf(subject, fields)),
    active: 1,
    publication: attempt?.publication ?? 'none',
    revision: 0,
    active_at: now,
    subscribed_at: now,
    left_at: before?.left_at ?? 0,
    waits_for: 0,
  }
}

const idOf = (key: Key) => `${key.subscriber} ${key.community_id}`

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
  subscribed_at: 'bigint',
  left_at: 'bigint',
  waits_for: 'bigint',
} as const

/** The calls of one event-loop turn share one read and one write, and hold no lock between them. */
function batchedRows(database: Database) {
  const { read: db, dialect } = database
  const list = (each: (name: string) => string) => sql.raw(Object.keys(VALUES).map(each).join())
  const select = precompile<{ keys: string }, Subscription>(({ keys }) => ({
    compile: () =>
      sql<Subscription>`select subscriptions.* from ${jsonRows(dialect, keys, KEY)} as wanted
        join subscriptions using (subscriber, community_id)`.compile(db),
  }))
  const upsert = precompile<{ rows: string }, Key>(({ rows }) => ({
    compile: () =>
      sql<Key>`insert into subscriptions (subscriber, community_id, ${list((name) => name)})
        select given.* from ${jsonRows(dialect, rows, { ...KEY, ...VALUES })} as given
          join communities on id = community_id
        where true ${sql.raw(dialect === 'postgres' ? 'for key share of communities' : '')}
        on conflict (subscriber, community_id) do update
          set ${list((name) => `${name} = excluded.${name}`)}
          where subscriptions.revision + 1 = excluded.revision
        returning subscriber, community_id`.compile(db),
  }))

  return {
    find: batched(async (keys: Key[]) => {
      const { rows } = await db.executeQuery(select({ keys: JSON.stringify(keys) }))
      const found = new Map(rows.map((row) => [idOf(row), row]))
      return keys.map((key) => found.get(idOf(key)))
    }),
    /** False unless the row's revision follows the stored one, and its community is still there. */
    save: batched(async (wanted: Subscription[]) => {
      // One statement may change a row once, so of two changes to a row the later one is stored.
      const chosen = new Map(wanted.map((row) => [idOf(row), row]))
      const query = upsert({ rows: JSON.stringify([...chosen.values()]) })
      const saved = (await database.writeOne(query)).rows.map((key) => chosen.get(idOf(key)))
      const isSaved = new Set(saved)
      return wanted.map((row) => isSaved.has(row))
    }),
  }
}
