// Applies an account's profile and subscriptions to the index, from a commit or from a resync.
import { sql } from 'kysely'
import { LRUCache } from 'lru-cache'
import { timeOf } from '../communities/clock.js'
import * as mirror from '../communities/mirror.js'
import { PROFILE } from '../communities/profile/profile.js'
import { hideCommunity } from '../communities/profile/removal.js'
import { precompile } from '../database/batch.js'
import type { Queries } from '../database/database.js'
import type { ResyncOwner } from '../database/schema.js'
import type { Change, Context, SkipReason } from './context.js'
import type { CheckedHandle } from './lookups.js'
import { countResyncs, requestResync, resyncLater } from './resync-queue.js'
import { isAccountDid, type Operation, type StoredRecord } from './sources.js'

// Anyone can make accounts and write records, so what they can make us store and fetch has limits.
export const MAX_STORED = {
  account: 1_000_000,
  subscription: 5_000_000,
  profile: 100_000,
  inactive: 1_000_000,
}
const RECOUNT_AFTER = { writes: 10_000, ms: 10 * 60_000 }
const SUBJECTS_AN_HOUR = { perSubscriber: 200, inAll: 20_000 }
/** The DIDs that subscriptions name get only the start of the server's resync queue. */
const DISCOVERY_BACKLOG = 10_000
const MAX_CLOCK_SKEW_MS = 5 * 60_000

export function isInFuture(rev: string): boolean {
  return timeOf(rev) / 1000 > Date.now() + MAX_CLOCK_SKEW_MS
}

/** An account's records of ours, as its PDS lists them. */
export interface Snapshot {
  /** Asked for first, so every change that the records lack has a later one. */
  rev: string
  /** Asked for last, so every record that they lack was deleted by then. */
  finalRev: string
  /** Epoch milliseconds. */
  readAt: number
  profile: StoredRecord | undefined
  subscriptions: mirror.FoundRecord[]
}

/** Each is null if nothing is stored. */
interface AccountState {
  rev: string | null
  resynced_rev: string | null
  profile_checked_at: number | null
  status: string | null
}

export class Records {
  readonly capacity = new Capacity()
  readonly #discovery = new Discovery()
  /** Spares most subscriptions a query. */
  readonly #storedSubjects = new LRUCache<string, true>({ max: 20_000, ttl: 3_600_000 })
  readonly #instanceDomain: string
  readonly #owner: ResyncOwner
  readonly #sql: ReturnType<typeof statements>

  /** `owner` is who reads the communities that subscriptions name. */
  constructor({ config, database }: Context, owner: ResyncOwner) {
    this.#instanceDomain = config.instanceDomain
    this.#owner = owner
    this.#sql = statements(database.read)
  }

  /** Jetstream sends a commit in parts, which share its `rev`. A part that repeats does no harm. */
  ofCommit(did: string, rev: string, operations: Operation[], handle?: CheckedHandle): Change {
    const profile = operations.find(({ collection }) => collection === PROFILE)
    const subscriptions = operations.filter(({ collection }) => collection !== PROFILE)
    const values = subscriptions.map(({ value }) => value)
    const discover = this.#discoverSubjects(did, values)

    return async (db) => {
      const state = await this.#find(db, did)
      if (state.resynced_rev && rev <= state.resynced_rev) return []
      // An earlier commit may be a repeat, or have been overtaken. The PDS knows.
      if (state.status === 'deleted' || rev < (state.rev ?? '')) return requestResync(db, [did])
      if (!state.rev && !this.capacity.admits('account')) return ['full']

      const skipped = profile ? await this.#setProfile(db, did, state, profile.value, handle) : []
      for (const each of subscriptions) skipped.push(...(await this.#apply(db, did, rev, each)))
      await db.executeQuery(this.#sql.save({ ...state, did, rev }))
      // An inactive account writes nothing, so it may be back.
      if (state.status) await requestResync(db, [did])
      else if (handle?.isPending) await resyncLater(db, did)
      return [...skipped, ...(await discover(db))]
    }
  }

  /** After an identity event, which may have given or taken a community's handle. */
  ofHandle(did: string, checked: CheckedHandle): Change {
    return async (db) => {
      const stored = await db
        .selectFrom('communities')
        .select(['cid', 'record', 'handle'])
        .where('did', '=', did)
        .executeTakeFirst()
      if (checked.isPending) await resyncLater(db, did)
      // What was written while it had no handle was skipped.
      else if (checked.handle && checked.handle !== stored?.handle) await requestResync(db, [did])
      // A community that has gone away keeps a row with no record.
      if (!stored?.cid) return []
      const value = { cid: stored.cid, record: JSON.parse(stored.record) }
      return this.#putProfile(db, did, value, checked)
    }
  }

  ofSnapshot(did: string, snapshot: Snapshot, handle?: CheckedHandle): Change {
    const { rev, finalRev, profile, subscriptions, readAt } = snapshot
    const discover = this.#discoverSubjects(did, subscriptions)

    return async (db) => {
      const state = await this.#find(db, did)
      const isNew = !state.rev && (profile || subscriptions.length > 0)
      if (isNew && !this.capacity.admits('account')) return ['full']
      if (!this.capacity.admits('subscription', subscriptions.length) && isNew) return ['full']
      const skipped = [
        ...(await this.#setProfile(db, did, state, profile, handle)),
        ...(await mirror.replaceSubscriptions(db, did, subscriptions, readAt, finalRev)),
      ]
      if (state.rev || isNew) {
        await db.executeQuery(this.#sql.save({ ...state, did, rev }))
        await db
          .updateTable('followed_accounts')
          .set({ resynced_rev: rev, resynced_at: Date.now() })
          .where('did', '=', did)
          .execute()
      }
      return [...skipped, ...(await discover(db))]
    }
  }

  async #find(db: Queries, did: string): Promise<AccountState> {
    return (await db.executeQuery(this.#sql.find({ did }))).rows[0] as AccountState
  }

  async #apply(db: Queries, subscriber: string, rev: string, { rkey, value }: Operation) {
    let skipped: SkipReason | undefined
    if (!value) await mirror.removeSubscription(db, subscriber, rkey, rev)
    else if (!this.capacity.admits('subscription')) skipped = 'full'
    else skipped = await mirror.putSubscription(db, { subscriber, rkey, rev, ...value })
    return skipped ? [skipped] : []
  }

  /** Notes in `state` whether the account has a profile to check each day. */
  async #setProfile(
    db: Queries,
    did: string,
    state: AccountState,
    value: StoredRecord | undefined,
    checked: CheckedHandle | undefined,
  ): Promise<SkipReason[]> {
    if (!value || !checked) {
      state.profile_checked_at = null
      await hideCommunity(db, did)
      return []
    }
    if (!state.profile_checked_at && !this.capacity.admits('profile')) return ['full']
    state.profile_checked_at = Date.now()
    return this.#putProfile(db, did, value, checked)
  }

  async #putProfile(db: Queries, did: string, value: StoredRecord, { handle }: CheckedHandle) {
    const skipped = await mirror.putProfile(db, { did, handle, ...value }, this.#instanceDomain)
    return skipped ? [skipped] : []
  }

  /** The change that queues a read of each community that is named and has not been seen. */
  #discoverSubjects(did: string, subscriptions: (StoredRecord | undefined)[]): Change {
    const named = subscriptions.map((value) => value?.record.subject).filter(isAccountDid)
    const subjects = named.filter((subject) => !this.#storedSubjects.get(subject))
    let chosen: string[] | undefined
    return async (db) => {
      if (subjects.length === 0) return []
      const among = (table: 'communities' | 'deleted_communities' | 'inactive_accounts') =>
        db.selectFrom(table).select('did').where('did', 'in', subjects)
      const seen = await among('communities')
        .union([among('deleted_communities'), among('inactive_accounts')])
        .execute()
      for (const row of seen) this.#storedSubjects.set(row.did, true)
      const unseen = subjects.filter((subject) => !this.#storedSubjects.has(subject))
      // Choosing spends the subscriber's allowance, and a change may run twice, or never.
      chosen ??= this.#discovery.choose(did, unseen)
      const owner = this.#owner
      const mustShare = owner === 'stream' && chosen.length > 0
      const isFull = mustShare && (await countResyncs(db, owner)) >= DISCOVERY_BACKLOG
      if (isFull) return chosen.map(() => 'full')
      return requestResync(db, chosen, { owner, dueAt: Date.now() })
    }
  }
}

/** The two queries that every commit runs. */
function statements(db: Queries) {
  type Saved = { did: string; rev: string; profile_checked_at: number | null }
  return {
    find: precompile<{ did: string }, AccountState>(({ did }) =>
      db
        .selectFrom(sql<{ did: string }>`(select cast(${did} as text) as did)`.as('wanted'))
        .leftJoin('followed_accounts', 'followed_accounts.did', 'wanted.did')
        .leftJoin('inactive_accounts', 'inactive_accounts.did', 'wanted.did')
        .select(['rev', 'resynced_rev', 'profile_checked_at', 'status']),
    ),
    save: precompile<Saved, unknown>(({ did, rev, profile_checked_at }) =>
      db
        .insertInto('followed_accounts')
        .values({ did, rev, profile_checked_at })
        .onConflict((conflict) => conflict.column('did').doUpdateSet({ rev, profile_checked_at })),
    ),
  }
}

type Kind = keyof typeof MAX_STORED

/** Whether there is room for more. Counting is slow, so it is done once in many writes. */
class Capacity {
  readonly #hasRoom = { account: true, subscription: true, profile: true, inactive: true }
  #writes = 0
  #countedAt = 0

  admits(kind: Kind, count = 1): boolean {
    if (this.#hasRoom[kind]) this.#writes += count
    return this.#hasRoom[kind]
  }

  async recountIfDue(db: Queries): Promise<void> {
    const isOld = Date.now() - this.#countedAt > RECOUNT_AFTER.ms
    if (!isOld && this.#writes < RECOUNT_AFTER.writes) return
    this.#writes = 0
    this.#countedAt = Date.now()
    const rows = {
      account: sql`followed_accounts`,
      subscription: sql`subscription_records`,
      profile: sql`followed_accounts where profile_checked_at is not null`,
      inactive: sql`inactive_accounts`,
    }
    for (const kind of Object.keys(rows) as Kind[]) {
      const count = sql<{ total: number }>`select count(*) as total from ${rows[kind]}`
      this.#hasRoom[kind] = Number((await count.execute(db)).rows[0]?.total) < MAX_STORED[kind]
    }
  }
}

/** Chooses which of the communities that subscriptions name are worth a look. */
export class Discovery {
  #hour = 0
  readonly #subjects = new Set<string>()
  readonly #bySubscriber = new Map<string, number>()

  choose(subscriber: string, subjects: string[]): string[] {
    const hour = Math.floor(Date.now() / 3_600_000)
    if (hour !== this.#hour) {
      this.#hour = hour
      this.#subjects.clear()
      this.#bySubscriber.clear()
    }
    return subjects.filter((subject) => {
      if (this.#subjects.has(subject) || this.#subjects.size >= SUBJECTS_AN_HOUR.inAll) return false
      const spent = this.#bySubscriber.get(subscriber) ?? 0
      if (spent >= SUBJECTS_AN_HOUR.perSubscriber) return false
      this.#bySubscriber.set(subscriber, spent + 1)
      this.#subjects.add(subject)
      return true
    })
  }
}
