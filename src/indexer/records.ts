// Writes an account's community profile and subscriptions to the index. They come either from a
// commit on the event stream, or from a resync, which reads the account again from its PDS.
import { sql } from 'kysely'
import * as mirror from '../communities/mirror.js'
import { PROFILE } from '../communities/profile/profile.js'
import { softDeleteRemoteCommunity } from '../communities/profile/removal.js'
import { precompileQuery } from '../database/batch.js'
import type { Queries } from '../database/database.js'
import type { ResyncOwner } from '../database/schema.js'
import { isIndexedAccountOrSubscriber } from './accounts.js'
import {
  ANY_HOST_IS_BLOCKED,
  BLOCKED,
  saveAccountHost,
  syncAccountStatusWithBlocklist,
} from './blocks.js'
import { Capacity } from './capacity.js'
import type { Context, SkipReason } from './context.js'
import { Discovery } from './discovery.js'
import type { CheckedHandle } from './lookups.js'
import type { Snapshot } from './repository.js'
import { queueResyncsUnlessQueueIsFull } from './resync-queue.js'
import type { Operation, StoredRecord } from './sources/source.js'
import { getSchedulerClockTime, INDEXER_TIMING } from './timing.js'
import { type Change, RECORDS_PER_CHANGE } from './writer.js'

/** What has been looked up about the account whose records are being applied. */
export interface Author {
  did: string
  /** The host of the account's PDS. Undefined if it was not looked up, as for Jetstream events. */
  host?: string
  /**
   * The result of checking the account's handle. It is set only when a community profile is being
   * written, and that community was not created on this server.
   */
  handle?: CheckedHandle
}

/**
 * One of the database writes that store an account after it has been read from its PDS. A large
 * account takes several steps. A step must be safe to run twice, because a failed transaction is
 * retried.
 */
export type ResyncStep = (db: Queries) => Promise<{
  skipped?: SkipReason[]
  /** The step that writes the next batch of records. Undefined if this step was the last. */
  next?: ResyncStep
  /** True if the index may still differ from the PDS. The account is then read again later. */
  isInDoubt?: boolean
}>

/** What several tables hold about an account. A field is null if its table has no such row. */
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
  readonly #statements: ReturnType<typeof precompileAccountStateQueries>

  /**
   * A subscription may name an unknown community, whose profile is then queued to be fetched. The
   * `owner` parameter says who will fetch it: the server or a `backfill` command.
   */
  constructor({ config, database }: Context, owner: ResyncOwner) {
    this.#discovery = new Discovery(owner)
    this.#instanceDomain = config.instanceDomain
    this.#statements = precompileAccountStateQueries(database.read)
  }

  /**
   * Returns a database write that applies the record operations from the commit with revision
   * `rev`. A large commit may be split over several calls with the same `rev`. Applying the same
   * operations twice does no harm.
   */
  createWriteThatIndexesCommit(author: Author, rev: string, operations: Operation[]): Change {
    const { did, handle } = author
    const profile = operations.find(({ collection }) => collection === PROFILE)
    const subscriptions = operations.filter(({ collection }) => collection !== PROFILE)
    const editsByKey = new Map<string, SubscriptionEdit>(
      subscriptions.map(({ rkey, value }) => [rkey, value ? { rkey, rev, ...value } : rkey]),
    )
    const written = subscriptions.flatMap(({ value }) => value ?? [])
    const discoverSubjects = this.#discovery.createWriteThatQueuesProfileReads(did, written)

    return async (db) => {
      const state = await this.#loadAccountState(db, did)
      if (state.resynced_rev && rev <= state.resynced_rev) return []
      // This commit may be older than the last one that was applied. Then it is either a repeat or
      // a late arrival. The two look the same, so the account is read again from its PDS instead.
      const isOutOfOrder = rev < (state.rev ?? '')
      // If the operator has blocked any server and the account's PDS is not known, the account may
      // be on a blocked server. It is then read from its PDS instead, which finds out the host
      // first.
      const mayBeBlocked = state.any_host_is_blocked && (author.host ?? state.host) === null
      if (isOutOfOrder || mayBeBlocked || state.status === 'deleted')
        return queueResyncsUnlessQueueIsFull(db, [did])
      if (state.rev === null && !this.capacity.tryToReserveRoomForRows('account')) return ['full']

      const isBlocked = await this.#saveHostAndCheckIfBlocked(db, author, state)
      const skipped = profile
        ? await this.#indexProfileOrSoftDeleteCommunity(db, author, state, profile.value)
        : []
      skipped.push(
        ...(await this.#applySubscriptionEditsIfTableHasRoom(
          db,
          did,
          [...editsByKey.values()],
          rev,
        )),
      )
      await db.executeQuery(this.#statements.save({ ...state, did, rev }))

      // The account is stored as inactive, but an inactive account cannot commit. It has probably
      // been reactivated, so queue a read from its PDS to find out.
      if (state.status && state.status !== BLOCKED) await queueResyncsUnlessQueueIsFull(db, [did])
      else if (handle?.isPending) await requestDelayedResync(db, did)
      return isBlocked ? skipped : skipped.concat((await discoverSubjects(db)) ?? [])
    }
  }

  /**
   * Returns a database write that updates a community after its handle has been checked again. The
   * community may have gained, changed or lost its verified handle.
   */
  createWriteThatUpdatesHandle(did: string, checked: CheckedHandle): Change {
    return async (db) => {
      const stored = await db
        .selectFrom('communities')
        .select(['cid', 'record', 'handle'])
        .where('did', '=', did)
        .executeTakeFirst()
      // If the handle is new, the profile is read again from the PDS, because any edits of the
      // profile were not indexed while the community had no verified handle.
      const hasNewHandle = checked.handle && checked.handle !== stored?.handle
      if (checked.isPending) await requestDelayedResync(db, did)
      else if (hasNewHandle) await queueResyncsUnlessQueueIsFull(db, [did])
      // Stop if there is no stored profile to update. A community whose profile record has been
      // removed still has a row, but with an empty CID.
      if (!stored?.cid) return []
      const value = { cid: stored.cid, record: JSON.parse(stored.record) }
      return this.#indexProfile(db, did, value, checked)
    }
  }

  /**
   * Returns the first of the database writes that replace the account's stored records with
   * `snapshot`, which was just read from its PDS.
   *
   * `storedBefore` holds the subscription records that were stored when that read began. Only those
   * may be removed. A record that was stored during the read may just be too new to be in the
   * snapshot.
   */
  createWriteThatStoresRepoSnapshot(
    author: Author,
    snapshot: Snapshot,
    storedBefore: Map<string, string>,
  ): ResyncStep {
    const { did } = author
    const { rev, profile, subscriptions } = snapshot
    const found = subscriptions?.records ?? []
    const discoverSubjects = this.#discovery.createWriteThatQueuesProfileReads(did, found)

    return async (db) => {
      const state = await this.#loadAccountState(db, did)
      const isNew = state.rev === null && (profile !== undefined || found.length > 0)
      if (isNew && !this.capacity.tryToReserveRoomForRows('account')) return { skipped: ['full'] }
      const stored = subscriptions ? await loadSubscriptionCidsByRkey(db, did) : new Map()
      if (state.rev === null && !isNew && stored.size === 0) {
        // The account's repository has no records to index. It may still have subscriptions that
        // exist only in this database. If so, save its host, so that a block on that host hides
        // them.
        if (await isIndexedAccountOrSubscriber(db, did))
          await this.#saveHostAndCheckIfBlocked(db, author, state)
        return {}
      }

      const isBlocked = await this.#saveHostAndCheckIfBlocked(db, author, state)
      const skipped = await this.#indexProfileOrSoftDeleteCommunity(db, author, state, profile)
      // Once `rev` is saved here, stream commits up to that revision are ignored. So no old commit
      // can change the subscriptions while the later steps write them.
      await this.#saveResyncTimeAndRevision(db, did, state, subscriptions && rev)
      if (!subscriptions) return { skipped }

      if (!isBlocked) skipped.push(...((await discoverSubjects(db)) ?? []))
      const { edits, isInDoubt } = planSubscriptionEdits(found, stored, storedBefore)
      const createStepThatWritesEditsFrom =
        (start: number): ResyncStep =>
        async (db) => {
          // If a newer commit has been applied since the previous step, the remaining edits might
          // undo it. So stop here, and have the account read again.
          if (start > 0 && (await this.#loadAccountState(db, did)).rev !== rev)
            return { isInDoubt: true }
          const end = start + RECORDS_PER_CHANGE
          const part = edits.slice(start, end)
          const skipped = await this.#applySubscriptionEditsIfTableHasRoom(
            db,
            did,
            part,
            subscriptions.finalRev,
          )
          return end < edits.length
            ? { skipped, next: createStepThatWritesEditsFrom(end) }
            : { skipped, isInDoubt }
        }
      const firstPart = await createStepThatWritesEditsFrom(0)(db)
      return { ...firstPart, skipped: skipped.concat(firstPart.skipped ?? []) }
    }
  }

  async #loadAccountState(db: Queries, did: string): Promise<AccountState> {
    return (await db.executeQuery(this.#statements.find({ did }))).rows[0] as AccountState
  }

  /**
   * Stores the host of the account's PDS if it has changed. Returns whether the operator has
   * blocked the account or that host.
   */
  async #saveHostAndCheckIfBlocked(
    db: Queries,
    { did, host }: Author,
    state: AccountState,
  ): Promise<boolean> {
    const hasChanged = host !== undefined && host !== state.host
    if (hasChanged) await saveAccountHost(db, did, host)
    if (hasChanged && state.any_host_is_blocked) return syncAccountStatusWithBlocklist(db, did)
    return state.status === BLOCKED
  }

  /**
   * Records that the account has just been read from its PDS. `rev` is the revision at which all
   * its records were read, or undefined if only its profile was read.
   */
  async #saveResyncTimeAndRevision(
    db: Queries,
    did: string,
    state: AccountState,
    rev: string | undefined,
  ) {
    await db.executeQuery(this.#statements.save({ ...state, did, rev: rev ?? state.rev ?? '' }))
    // The process that reads the event stream polls for rows whose `resynced_at` is above the
    // highest that it has seen. So the new value is the current time, or the highest stored value
    // plus 1 if that is more.
    const resynced_at = sql<number>`(select max(n) from (
      select max(resynced_at) + 1 as n from followed_accounts where resynced_at is not null
      union all select cast(${getSchedulerClockTime()} as bigint)
    ) as candidates)`
    await db
      .updateTable('followed_accounts')
      .set({ resynced_at, resynced_rev: rev ?? state.resynced_rev })
      .where('did', '=', did)
      .execute()
  }

  /**
   * Writes and removes the account's subscription records. If the table has reached its row limit,
   * only the removals are applied. Returns a reason for each record that was skipped.
   */
  async #applySubscriptionEditsIfTableHasRoom(
    db: Queries,
    did: string,
    edits: SubscriptionEdit[],
    rev: string,
  ) {
    const remove = edits.filter((edit) => typeof edit === 'string')
    const put = edits.filter((edit) => typeof edit !== 'string')
    const hasRoom = this.capacity.tryToReserveRoomForRows('subscription', put.length)
    const skipped: SkipReason[] = hasRoom ? [] : put.map(() => 'full')
    if (edits.length === skipped.length) return skipped
    const changes = { put: hasRoom ? put : [], remove }
    return skipped.concat(await mirror.applySubscriptions(db, did, changes, rev))
  }

  /**
   * Stores the community's profile, or hides the community if it has no profile record or its
   * handle was not checked. Also sets `state.profile_checked_at`, for the caller to save. That time
   * determines when the daily check of the profile is next due, and null means that there is no
   * profile to check.
   */
  async #indexProfileOrSoftDeleteCommunity(
    db: Queries,
    { did, handle }: Author,
    state: AccountState,
    value: StoredRecord | undefined,
  ): Promise<SkipReason[]> {
    if (!value || !handle) {
      state.profile_checked_at = null
      await softDeleteRemoteCommunity(db, did)
      return []
    }
    if (!state.profile_checked_at && !this.capacity.tryToReserveRoomForRows('profile'))
      return ['full']
    state.profile_checked_at = getSchedulerClockTime()
    return this.#indexProfile(db, did, value, handle)
  }

  async #indexProfile(db: Queries, did: string, value: StoredRecord, { handle }: CheckedHandle) {
    const skipped = await mirror.indexRemoteProfile(
      db,
      { did, handle, ...value },
      this.#instanceDomain,
    )
    return skipped ? [skipped] : []
  }
}

/**
 * Queues the account to be read from its PDS after a short delay. The delay lasts until its DID
 * document is allowed to be fetched again. The delay also keeps a run of forged commits from
 * causing one read each.
 */
export function requestDelayedResync(db: Queries, did: string): Promise<'full'[]> {
  return queueResyncsUnlessQueueIsFull(db, [did], { delayMs: INDEXER_TIMING.delayedResyncMs })
}

/** Returns the CID of each of the account's stored subscription records, by record key. */
export async function loadSubscriptionCidsByRkey(db: Queries, did: string) {
  const records = db.selectFrom('subscription_records').select(['rkey', 'cid'])
  const rows = await records.where('subscriber', '=', did).execute()
  return new Map(rows.map(({ rkey, cid }) => [rkey, cid]))
}

/**
 * Lists the writes and removals that turn an account's stored subscription records into the records
 * that were found at its PDS. The `stored` parameter maps each record key to the CID that is stored
 * now. The `storedBefore` parameter maps each key to the CID that was stored when the read from the
 * PDS began.
 *
 * A record that changed during the read is not removed. `isInDoubt` is true if one was kept for
 * that reason.
 */
function planSubscriptionEdits(
  found: mirror.FoundRecord[],
  stored: Map<string, string>,
  storedBefore: Map<string, string>,
): { edits: SubscriptionEdit[]; isInDoubt: boolean } {
  const foundKeys = new Set(found.map(({ rkey }) => rkey))
  const missing = [...stored.keys()].filter((rkey) => !foundKeys.has(rkey))
  const removals = missing.filter((rkey) => storedBefore.get(rkey) === stored.get(rkey))
  const writes = found.filter(({ rkey, cid }) => stored.get(rkey) !== cid)
  // Removals go after writes, so that a user who replaced one record with another for the same
  // community stays subscribed throughout. But if the writes would exceed the account's limit on
  // records, just enough removals go first to make room.
  const excess = Math.max(0, found.length + missing.length - mirror.MAX_RECORDS_PER_ACCOUNT)
  return {
    edits: [...removals.slice(0, excess), ...writes, ...removals.slice(excess)],
    isInDoubt: removals.length < missing.length,
  }
}

/**
 * Compiles in advance the two queries that run for every indexed commit, because building their SQL
 * takes longer than running it.
 */
function precompileAccountStateQueries(db: Queries) {
  type Saved = { did: string; rev: string; profile_checked_at: number | null }
  return {
    find: precompileQuery<{ did: string }, AccountState>(({ did }) =>
      db
        .selectFrom(sql<{ did: string }>`(select cast(${did} as text) as did)`.as('wanted'))
        .leftJoin('followed_accounts', 'followed_accounts.did', 'wanted.did')
        .leftJoin('inactive_accounts', 'inactive_accounts.did', 'wanted.did')
        .leftJoin('account_hosts', 'account_hosts.did', 'wanted.did')
        .select(['rev', 'resynced_rev', 'profile_checked_at', 'status', 'host'])
        .select(ANY_HOST_IS_BLOCKED.as('any_host_is_blocked')),
    ),
    save: precompileQuery<Saved, unknown>(({ did, rev, profile_checked_at }) =>
      db
        .insertInto('followed_accounts')
        .values({ did, rev, profile_checked_at })
        .onConflict((conflict) => conflict.column('did').doUpdateSet({ rev, profile_checked_at })),
    ),
  }
}
