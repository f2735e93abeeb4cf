// Applies an account's profile and subscriptions to the index, from a commit or from a resync.
import { sql } from 'kysely'
import * as mirror from '../communities/mirror.js'
import { PROFILE } from '../communities/profile/profile.js'
import { hideCommunity } from '../communities/profile/removal.js'
import { precompile } from '../database/batch.js'
import type { Queries } from '../database/database.js'
import type { ResyncOwner } from '../database/schema.js'
import { hasCountedData } from './accounts.js'
import { ANY_HOST_IS_BLOCKED, BLOCKED, saveHost, updateBlockedStatus } from './blocks.js'
import { Capacity } from './capacity.js'
import type { Context, SkipReason } from './context.js'
import { Discovery } from './discovery.js'
import type { CheckedHandle } from './lookups.js'
import type { Snapshot } from './repository.js'
import { requestResync } from './resync-queue.js'
import type { Operation, StoredRecord } from './sources/source.js'
import { getQueueTime, INDEXER_TIMING } from './timing.js'
import { type Change, RECORDS_PER_CHANGE } from './writer.js'

/** What has been looked up about the account whose records are being applied. */
export interface Author {
  did: string
  /** The host of its PDS. Undefined if it was not looked up, as for an event from Jetstream. */
  host?: string
  /** Undefined unless there is a profile to apply, of a community that was not made here. */
  handle?: CheckedHandle
}

/** One transaction's part of a resync. Like a `Change`, it may be run twice. */
export type ResyncStep = (db: Queries) => Promise<{
  skipped?: SkipReason[]
  /** The step that writes the next part, if any is left. */
  next?: ResyncStep
  /** Set if the index may still differ from the PDS, so that the account must be read again. */
  isInDoubt?: boolean
}>

/** What is stored about an account. A member is null if its row does not exist. */
interface AccountState {
  rev: string | null
  resynced_rev: string | null
  profile_checked_at: number | null
  status: string | null
  host: string | null
  any_host_is_blocked: 1 | null
}

/** A subscription record to write, or the key of one to remove. */
type SubscriptionEdit = mirror.FoundRecord | string

/** Prepares the writes that bring the stored records of an account up to date. */
export class Records {
  readonly capacity = new Capacity()
  readonly #discovery: Discovery
  readonly #instanceDomain: string
  readonly #statements: ReturnType<typeof compileStatements>

  /** `owner` is the process that reads the communities which subscriptions name. */
  constructor({ config, database }: Context, owner: ResyncOwner) {
    this.#discovery = new Discovery(owner)
    this.#instanceDomain = config.instanceDomain
    this.#statements = compileStatements(database.read)
  }

  /**
   * Prepares the write of some of a commit's operations. The parts of one commit share its `rev`,
   * and a part that is repeated does no harm.
   */
  prepareCommit(author: Author, rev: string, operations: Operation[]): Change {
    const { did, handle } = author
    const profile = operations.find(({ collection }) => collection === PROFILE)
    const subscriptions = operations.filter(({ collection }) => collection !== PROFILE)
    const editsByKey = new Map<string, SubscriptionEdit>(
      subscriptions.map(({ rkey, value }) => [rkey, value ? { rkey, rev, ...value } : rkey]),
    )
    const written = subscriptions.flatMap(({ value }) => value ?? [])
    const discoverSubjects = this.#discovery.prepareReads(did, written)

    return async (db) => {
      const state = await this.#findState(db, did)
      if (state.resynced_rev && rev <= state.resynced_rev) return []
      // An earlier commit may be a repeat or may have been overtaken, and only the PDS can tell.
      const isOutOfOrder = rev < (state.rev ?? '')
      // The account may be on a blocked server, which a resync finds out before it stores anything.
      const mayBeBlocked = state.any_host_is_blocked && (author.host ?? state.host) === null
      if (isOutOfOrder || mayBeBlocked || state.status === 'deleted')
        return requestResync(db, [did])
      if (state.rev === null && !this.capacity.tryToReserve('account')) return ['full']

      const isBlocked = await this.#updateHost(db, author, state)
      const skipped = profile ? await this.#setProfile(db, author, state, profile.value) : []
      skipped.push(...(await this.#editSubscriptions(db, did, [...editsByKey.values()], rev)))
      await db.executeQuery(this.#statements.save({ ...state, did, rev }))

      // An inactive account cannot write, so this commit suggests that the account is back.
      if (state.status && state.status !== BLOCKED) await requestResync(db, [did])
      else if (handle?.isPending) await requestDelayedResync(db, did)
      return isBlocked ? skipped : skipped.concat((await discoverSubjects(db)) ?? [])
    }
  }

  /**
   * Prepares the write after an identity event, which may have given or taken a community's handle.
   */
  prepareHandleChange(did: string, checked: CheckedHandle): Change {
    return async (db) => {
      const stored = await db
        .selectFrom('communities')
        .select(['cid', 'record', 'handle'])
        .where('did', '=', did)
        .executeTakeFirst()
      // A new handle needs a resync, because profile edits were skipped while there was no handle.
      const hasNewHandle = checked.handle && checked.handle !== stored?.handle
      if (checked.isPending) await requestDelayedResync(db, did)
      else if (hasNewHandle) await requestResync(db, [did])
      // A community whose profile has gone away keeps a row with an empty CID.
      if (!stored?.cid) return []
      const value = { cid: stored.cid, record: JSON.parse(stored.record) }
      return this.#putProfile(db, did, value, checked)
    }
  }

  /**
   * Prepares the first step of replacing the account's stored records with a snapshot.
   * `storedBefore` holds the subscription records that were stored when the read began. Only those
   * may be removed, because any other was written during the read and may be missing from it for
   * that reason.
   */
  prepareSnapshot(
    author: Author,
    snapshot: Snapshot,
    storedBefore: Map<string, string>,
  ): ResyncStep {
    const { did } = author
    const { rev, profile, subscriptions } = snapshot
    const found = subscriptions?.records ?? []
    const discoverSubjects = this.#discovery.prepareReads(did, found)

    return async (db) => {
      const state = await this.#findState(db, did)
      const isNew = state.rev === null && (profile !== undefined || found.length > 0)
      if (isNew && !this.capacity.tryToReserve('account')) return { skipped: ['full'] }
      const stored = subscriptions ? await listStoredSubscriptions(db, did) : new Map()
      if (state.rev === null && !isNew && stored.size === 0) {
        // The account has no records, but a block must also find subscriptions stored only here.
        if (await hasCountedData(db, did)) await this.#updateHost(db, author, state)
        return {}
      }

      const isBlocked = await this.#updateHost(db, author, state)
      const skipped = await this.#setProfile(db, author, state, profile)
      // From here on, commits up to `rev` are ignored, so none can interfere with the later steps.
      await this.#saveResynced(db, did, state, subscriptions && rev)
      if (!subscriptions) return { skipped }

      if (!isBlocked) skipped.push(...((await discoverSubjects(db)) ?? []))
      const { edits, isInDoubt } = compareSubscriptions(found, stored, storedBefore)
      const writeFrom =
        (start: number): ResyncStep =>
        async (db) => {
          // A newer commit has been applied between two steps, and the rest might undo it.
          if (start > 0 && (await this.#findState(db, did)).rev !== rev) return { isInDoubt: true }
          const end = start + RECORDS_PER_CHANGE
          const part = edits.slice(start, end)
          const skipped = await this.#editSubscriptions(db, did, part, subscriptions.finalRev)
          return end < edits.length ? { skipped, next: writeFrom(end) } : { skipped, isInDoubt }
        }
      const firstPart = await writeFrom(0)(db)
      return { ...firstPart, skipped: skipped.concat(firstPart.skipped ?? []) }
    }
  }

  async #findState(db: Queries, did: string): Promise<AccountState> {
    return (await db.executeQuery(this.#statements.find({ did }))).rows[0] as AccountState
  }

  /** Stores the author's host if it has changed. Returns whether the author is blocked. */
  async #updateHost(db: Queries, { did, host }: Author, state: AccountState): Promise<boolean> {
    const hasChanged = host !== undefined && host !== state.host
    if (hasChanged) await saveHost(db, did, host)
    if (hasChanged && state.any_host_is_blocked) return updateBlockedStatus(db, did)
    return state.status === BLOCKED
  }

  /** Notes that the account has been read: in full at `rev`, or with no `rev` only its profile. */
  async #saveResynced(db: Queries, did: string, state: AccountState, rev: string | undefined) {
    await db.executeQuery(this.#statements.save({ ...state, did, rev: rev ?? state.rev ?? '' }))
    // Other processes load the rows above the highest value they have seen, so it must only grow.
    const resynced_at = sql<number>`(select max(n) from (
      select max(resynced_at) + 1 as n from followed_accounts where resynced_at is not null
      union all select cast(${getQueueTime()} as bigint)
    ) as candidates)`
    await db
      .updateTable('followed_accounts')
      .set({ resynced_at, resynced_rev: rev ?? state.resynced_rev })
      .where('did', '=', did)
      .execute()
  }

  /** Applies the edits. If the table is full, it applies only the removals. */
  async #editSubscriptions(db: Queries, did: string, edits: SubscriptionEdit[], rev: string) {
    const remove = edits.filter((edit) => typeof edit === 'string')
    const put = edits.filter((edit) => typeof edit !== 'string')
    const hasRoom = this.capacity.tryToReserve('subscription', put.length)
    const skipped: SkipReason[] = hasRoom ? [] : put.map(() => 'full')
    if (edits.length === skipped.length) return skipped
    const changes = { put: hasRoom ? put : [], remove }
    return skipped.concat(await mirror.applySubscriptions(db, did, changes, rev))
  }

  /** Stores or hides the profile, and notes in `state` whether there is one to check each day. */
  async #setProfile(
    db: Queries,
    { did, handle }: Author,
    state: AccountState,
    value: StoredRecord | undefined,
  ): Promise<SkipReason[]> {
    if (!value || !handle) {
      state.profile_checked_at = null
      await hideCommunity(db, did)
      return []
    }
    if (!state.profile_checked_at && !this.capacity.tryToReserve('profile')) return ['full']
    state.profile_checked_at = getQueueTime()
    return this.#putProfile(db, did, value, handle)
  }

  async #putProfile(db: Queries, did: string, value: StoredRecord, { handle }: CheckedHandle) {
    const skipped = await mirror.indexRemoteProfile(
      db,
      { did, handle, ...value },
      this.#instanceDomain,
    )
    return skipped ? [skipped] : []
  }
}

/** Queues a resync for after the cooldown on fetching a key, which also spaces out forgeries. */
export function requestDelayedResync(db: Queries, did: string): Promise<'full'[]> {
  return requestResync(db, [did], { delayMs: INDEXER_TIMING.delayedResyncMs })
}

/** Returns the CID of each of the account's stored subscription records, by record key. */
export async function listStoredSubscriptions(db: Queries, did: string) {
  const records = db.selectFrom('subscription_records').select(['rkey', 'cid'])
  const rows = await records.where('subscriber', '=', did).execute()
  return new Map(rows.map(({ rkey, cid }) => [rkey, cid]))
}

/** Lists the edits that turn the stored records into those found at the PDS. The maps hold CIDs. */
function compareSubscriptions(
  found: mirror.FoundRecord[],
  stored: Map<string, string>,
  storedBefore: Map<string, string>,
): { edits: SubscriptionEdit[]; isInDoubt: boolean } {
  const foundKeys = new Set(found.map(({ rkey }) => rkey))
  const missing = [...stored.keys()].filter((rkey) => !foundKeys.has(rkey))
  const removals = missing.filter((rkey) => storedBefore.get(rkey) === stored.get(rkey))
  const writes = found.filter(({ rkey, cid }) => stored.get(rkey) !== cid)
  // Removals go last, so that a subscription whose record was replaced never lapses in between.
  // Only those that must make room under the limit on records go first.
  const excess = Math.max(0, found.length + missing.length - mirror.MAX_RECORDS_PER_ACCOUNT)
  return {
    edits: [...removals.slice(0, excess), ...writes, ...removals.slice(excess)],
    isInDoubt: removals.length < missing.length,
  }
}

/** Compiles the two queries that every commit runs. Building one takes longer than running it. */
function compileStatements(db: Queries) {
  type Saved = { did: string; rev: string; profile_checked_at: number | null }
  return {
    find: precompile<{ did: string }, AccountState>(({ did }) =>
      db
        .selectFrom(sql<{ did: string }>`(select cast(${did} as text) as did)`.as('wanted'))
        .leftJoin('followed_accounts', 'followed_accounts.did', 'wanted.did')
        .leftJoin('inactive_accounts', 'inactive_accounts.did', 'wanted.did')
        .leftJoin('account_hosts', 'account_hosts.did', 'wanted.did')
        .select(['rev', 'resynced_rev', 'profile_checked_at', 'status', 'host'])
        .select(ANY_HOST_IS_BLOCKED.as('any_host_is_blocked')),
    ),
    save: precompile<Saved, unknown>(({ did, rev, profile_checked_at }) =>
      db
        .insertInto('followed_accounts')
        .values({ did, rev, profile_checked_at })
        .onConflict((conflict) => conflict.column('did').doUpdateSet({ rev, profile_checked_at })),
    ),
  }
}
