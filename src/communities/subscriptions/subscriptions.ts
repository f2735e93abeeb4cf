// Implements the `subscribe` and `unsubscribe` methods. If the caller sent a PDS session token,
// they also write or delete the subscription record in the caller's repository.
import { TID } from '@atproto/common-web'
import type { Auth } from '../../auth/types.js'
import type { Database } from '../../database/database.js'
import type { Output } from '../../lexicons/methods.js'
import { createUnavailableError, XrpcError } from '../../lib/errors.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { computeRecordCid } from '../cid.js'
import { getTidMicros, nextMonotonicEpochMicros } from '../clock.js'
import { parseCommunityIdentifier } from '../names.js'
import { type PdsClient, readCommitRev } from '../pds/client.js'
import { PdsError } from '../pds/errors.js'
import type { CommunityStore } from '../store.js'
import { createCommunityNotFoundError, isCommunityVisibleTo } from '../visibility.js'
import { buildSubscriptionUri, SUBSCRIPTION, saveRecordAndUpdateSubscription } from './records.js'
import {
  createSubscriptionRowStore,
  formatSubscriptionKey,
  type Subscription,
  type SubscriptionKey,
  type SubscriptionRows,
} from './rows.js'

/**
 * The most subscription records that one unsubscribe request deletes. A user can have many for one
 * community, because some clients write a new record each time the user subscribes.
 */
const MAX_RECORDS_DELETED = 20
/**
 * The most attempts at one change to a subscription, when other requests keep changing it first.
 */
const MAX_ATTEMPTS = 100
/**
 * The longest that we expect between writing a record to a PDS and receiving the event for that
 * write from the network's event stream.
 */
const MAX_ECHO_MICROS = 10 * 60e6

/**
 * A function that is given a subscription's current row and returns the row to store. To store
 * nothing, it returns the row that it was given.
 */
type Decide<After> = (before: Subscription | undefined) => After | Promise<After>

interface Change<After = Subscription | undefined> {
  before: Subscription | undefined
  after: After
}

/**
 * A function that writes to the caller's repository. It resolves to the time of the commit by the
 * PDS's clock, in epoch microseconds, or to 0 if the PDS's answer has no usable commit time.
 */
type WriteRepo = (method: 'putRecord' | 'deleteRecord', input: object) => Promise<number>
type CreateClient = (caller: string, pdsUrl: string) => PdsClient

/**
 * Subscribes users to communities, and unsubscribes them.
 *
 * Stored timestamps decide whether a user's latest action was to subscribe or to unsubscribe, but
 * the clocks of our servers and of PDSes differ. So an action takes its timestamp from its
 * repository commit where there is one. The timestamp is then raised, if necessary, so that it is
 * not earlier than the user's previous action.
 */
export class Subscriptions {
  readonly #database: Database
  readonly #communities: CommunityStore
  readonly #createClient: CreateClient
  readonly #rows: SubscriptionRows
  /** A queue that runs the PDS writes for each subscription one at a time, in order of arrival. */
  readonly #queue = new KeyedQueue({ maxWaitingPerKey: 256, maxWaitMs: 15_000 })

  constructor(database: Database, communities: CommunityStore, createClient: CreateClient) {
    this.#database = database
    this.#communities = communities
    this.#createClient = createClient
    this.#rows = createSubscriptionRowStore(database)
  }

  async subscribe(
    auth: Auth,
    reference: string,
    contentVisibility: number,
  ): Promise<Output<'social.coves.community.subscribe'>> {
    const community = await this.#communities.findCommunitySummary(
      parseCommunityIdentifier(reference),
    )
    if (!community || !isCommunityVisibleTo(auth.did, community))
      throw createCommunityNotFoundError('CommunityNotFound')
    const key = { subscriber: auth.did, community_id: community.id }
    const now = nextMonotonicEpochMicros()
    const decide = (before: Subscription | undefined): Subscription => {
      const subscribed_at = Math.max(now, (before?.left_at ?? 0) + 1)
      if (!before?.active) {
        return {
          ...buildNewSubscriptionRow(key, community.did, contentVisibility, before),
          subscribed_at,
        }
      }
      // The user is already subscribed, so keep their settings and update only `subscribed_at`.
      // They may have just deleted their subscription record. If the event for that deletion
      // arrives late, the newer `subscribed_at` keeps it from ending the subscription.
      return before.subscribed_at < subscribed_at ? { ...before, subscribed_at } : before
    }

    const writeRepo = this.#createRepoWriterIfSessionToken(auth)
    const { before, after } = await (writeRepo
      ? this.#queue.runJobWhenSlotIsFree(formatSubscriptionKey(key), () =>
          this.#subscribeAndWriteRecord(writeRepo, key, community.did, decide),
        )
      : this.#updateSubscriptionWithRetry(key, decide))
    if (!after?.active) throw createCommunityNotFoundError('CommunityNotFound')
    return {
      uri: buildSubscriptionUri(auth.did, after.rkey),
      cid: after.cid,
      existing: before?.active === 1,
      published: after.publication === 'done',
    }
  }

  /** Ends a subscription. A subscriber may also leave a community that has since become private. */
  async unsubscribe(
    auth: Auth,
    reference: string,
  ): Promise<Output<'social.coves.community.unsubscribe'>> {
    const community = await this.#communities.findCommunitySummary(
      parseCommunityIdentifier(reference),
    )
    if (!community || community.hidden) throw createCommunityNotFoundError('CommunityNotFound')
    const key = { subscriber: auth.did, community_id: community.id }
    const isVisible = isCommunityVisibleTo(auth.did, community)
    if (!isVisible && !(await this.#isIncludedInSubscriberCount(key)))
      throw createCommunityNotFoundError('CommunityNotFound')

    const writeRepo = this.#createRepoWriterIfSessionToken(auth)
    const { wasActive, remainingKeys } = await (writeRepo
      ? this.#queue.runJobWhenSlotIsFree(formatSubscriptionKey(key), () =>
          this.#deleteRecordsAndUnsubscribe(writeRepo, key, community.did),
        )
      : this.#endSubscriptionInDatabase(key, community.did))
    if (!wasActive) {
      throw new XrpcError(400, 'NotSubscribed', 'You are not subscribed to this community')
    }
    const uris = remainingKeys.map((rkey) => buildSubscriptionUri(auth.did, rkey))
    return { success: true, ...(uris.length > 0 && { uri: uris[0], uris }) }
  }

  /**
   * Subscribes the caller, and writes a subscription record to their repository unless one is
   * already there. The record's key is stored before the PDS is called, so that a retry reuses the
   * key and cannot create a second record.
   */
  async #subscribeAndWriteRecord(
    writeRepo: WriteRepo,
    key: SubscriptionKey,
    subject: string,
    decide: (before: Subscription | undefined) => Subscription,
  ): Promise<Change> {
    const intent = await this.#updateSubscriptionWithRetry(key, (before): Subscription => {
      const row = decide(before)
      if (row.publication === 'done') return row
      const cid = computeRecordCid(toSubscriptionRecord(subject, row))
      return { ...row, cid, active: before?.active ?? 0, publication: 'attempted' }
    })
    if (intent.after.publication === 'done') return intent
    const { subscriber, rkey, cid, content_visibility, created_at } = intent.after
    const record = toSubscriptionRecord(subject, intent.after)
    const committedAt = await writeRepo('putRecord', { rkey, record })

    return this.#database.writeExclusive(async (db) => {
      const select = db
        .selectFrom('subscriptions')
        .selectAll()
        .where((eb) => eb.and(key))
      const current = await select.executeTakeFirst()
      const leftAt = current?.left_at ?? 0
      const written_at = Math.max(committedAt || nextMonotonicEpochMicros(), leftAt + 1)

      // Delete our copies of old records that were written before the user last unsubscribed.
      // Recent ones are kept: their events may still arrive from the network, and an event for a
      // record that we already store is ignored. Without our copy, such an event would subscribe
      // the user again.
      await db
        .deleteFrom('subscription_records')
        .where((eb) => eb.and({ subject, subscriber }))
        .where('written_at', '<=', Math.min(leftAt, written_at - MAX_ECHO_MICROS))
        .execute()
      const row = { subscriber, subject, rkey, cid, content_visibility, created_at, written_at }
      await saveRecordAndUpdateSubscription(db, row)
      // A record's deletion ends a subscription only if it is not earlier than `subscribed_at`. Our
      // clock may be ahead of the PDS's, so lower `subscribed_at` to the record's write time.
      await db
        .updateTable('subscriptions')
        .set({ subscribed_at: written_at })
        .where((eb) => eb.and(key))
        .where('subscribed_at', '>', written_at)
        .execute()

      // Choose the row that shows whether the user was already subscribed. If this request
      // generated a new record key, use the row that was read before the PDS call. The indexer may
      // since have seen our own record and activated the subscription. If this request reused a
      // stored record key, use the row that this transaction read at its start.
      const before = intent.before?.rkey === rkey ? current : intent.before
      return { before, after: await select.executeTakeFirst() }
    })
  }

  /**
   * Deletes the caller's subscription records for a community from their PDS, and ends the
   * subscription in the database. The subscription ends even if the PDS calls fail.
   */
  async #deleteRecordsAndUnsubscribe(writeRepo: WriteRepo, key: SubscriptionKey, subject: string) {
    const row = await this.#rows.find(key)
    const { rkeys } = await this.#findRkeysSinceLastUnsubscribe(row, subject)
    const deletedKeys: string[] = []
    let deletedAt = 0
    try {
      for (const rkey of rkeys.slice(0, MAX_RECORDS_DELETED)) {
        deletedAt = Math.max(deletedAt, await writeRepo('deleteRecord', { rkey }))
        deletedKeys.push(rkey)
      }
    } catch (error) {
      if (!(error instanceof PdsError)) throw error
    }
    // The indexer may already have seen these deletions and ended the subscription. So also report
    // that the user was subscribed if the subscription was active before the deletions.
    const { wasActive, remainingKeys } = await this.#endSubscriptionInDatabase(
      key,
      subject,
      deletedKeys,
      deletedAt,
    )
    return { wasActive: wasActive || row?.active === 1, remainingKeys }
  }

  /**
   * Ends a subscription in the database, without calling the PDS. It stores the time of the
   * unsubscribe (`left_at`), so that records written up to then are ignored. Returns whether the
   * subscription was active, and the keys of the records that may still be in the user's
   * repository.
   */
  async #endSubscriptionInDatabase(
    key: SubscriptionKey,
    subject: string,
    deletedKeys: string[] = [],
    deletedAt = 0,
  ) {
    let remainingKeys: string[] = []
    const { before } = await this.#updateSubscriptionWithRetry(
      key,
      async (row): Promise<Subscription | undefined> => {
        const { rkeys, lastWrittenAt } = await this.#findRkeysSinceLastUnsubscribe(row, subject)
        remainingKeys = rkeys.filter((rkey) => !deletedKeys.includes(rkey))
        // Leave an inactive row unchanged unless its record was just deleted. The row may hold the
        // key of a write that the PDS never confirmed, which a later request needs in order to
        // reuse or delete that record.
        if (!row || (!row.active && !deletedKeys.includes(row.rkey))) return row
        const left_at = Math.max(
          deletedAt || nextMonotonicEpochMicros(),
          lastWrittenAt,
          row.left_at,
        )
        return { ...row, active: 0, publication: 'none', subscribed_at: 0, left_at }
      },
    )
    return { wasActive: before?.active === 1, remainingKeys }
  }

  /**
   * Returns the keys of the user's subscription records for a community that were written since the
   * user last unsubscribed, and the time of the latest of those writes. The keys include
   * `row.rkey`, even if the PDS never confirmed the write of that record.
   */
  async #findRkeysSinceLastUnsubscribe(row: Subscription | undefined, subject: string) {
    if (!row || row.publication === 'none') return { rkeys: [], lastWrittenAt: 0 }
    const records = await this.#database.read
      .selectFrom('subscription_records')
      .select(['rkey', 'written_at'])
      .where((eb) => eb.and({ subject, subscriber: row.subscriber }))
      .where('written_at', '>', row.left_at)
      .orderBy('rkey')
      .execute()
    return {
      rkeys: [...new Set([row.rkey, ...records.map(({ rkey }) => rkey)])],
      lastWrittenAt: Math.max(0, ...records.map((record) => record.written_at)),
    }
  }

  /**
   * Tells whether a subscription is active and included in the community's subscriber count. A
   * subscription made while the community was private is not included until the community stops
   * being private, which is when the community's `openings` counter reaches the subscription's
   * `waits_for` value.
   */
  async #isIncludedInSubscriberCount(key: SubscriptionKey): Promise<boolean> {
    const counted = await this.#database.read
      .selectFrom('subscriptions')
      .innerJoin('communities', 'id', 'community_id')
      .select('id')
      .where((eb) => eb.and({ ...key, active: 1 }))
      .whereRef('waits_for', '<=', 'openings')
      .executeTakeFirst()
    return counted !== undefined
  }

  /**
   * Reads a subscription's row, passes it to the `decide` callback, and stores the row that the
   * callback returns. If someone else changes the row in between, it starts over.
   */
  async #updateSubscriptionWithRetry<After extends Subscription | undefined>(
    key: SubscriptionKey,
    decide: Decide<After>,
  ): Promise<Change<After>> {
    for (let count = 0; count < MAX_ATTEMPTS; count++) {
      const before = await this.#rows.find(key)
      const after: After = await decide(before)
      if (!after || after === before) return { before, after }
      const revision = (before?.revision ?? 0) + 1
      if (await this.#rows.save({ ...after, revision })) return { before, after }
      const community = this.#database.read.selectFrom('communities').select('id')
      if (!(await community.where('id', '=', key.community_id).executeTakeFirst())) {
        throw createCommunityNotFoundError('CommunityNotFound')
      }
    }
    throw createUnavailableError('overloaded')
  }

  /**
   * Returns a function that writes to the caller's repository, or undefined unless the caller sent
   * a PDS session token. The function sends that token only to the PDS that verified it.
   */
  #createRepoWriterIfSessionToken({ kind, did, pds, token }: Auth): WriteRepo | undefined {
    if (kind !== 'session' || !pds) return undefined
    const client = this.#createClient(did, pds)
    return async (method, input) => {
      const body = { repo: did, collection: SUBSCRIPTION, ...input }
      const output = await client.callXrpcProcedure(
        `com.atproto.repo.${method}`,
        body,
        `Bearer ${token.compact}`,
      )
      // The caller may run their own PDS and report any commit time, so ignore one far in the
      // future.
      const committedAt = getTidMicros(readCommitRev(output))
      return committedAt < nextMonotonicEpochMicros() + MAX_ECHO_MICROS ? committedAt : 0
    }
  }
}

function toSubscriptionRecord(
  subject: string,
  row: Pick<Subscription, 'created_at' | 'content_visibility'>,
) {
  const { created_at: createdAt, content_visibility: contentVisibility } = row
  return { $type: SUBSCRIPTION, subject, createdAt, contentVisibility }
}

/**
 * Builds the row for a new subscription. If an earlier attempt may have written a record to the
 * user's repository, the row reuses that record's key and date, so that no second record is
 * created.
 */
function buildNewSubscriptionRow(
  key: SubscriptionKey,
  subject: string,
  content_visibility: number,
  before: Subscription | undefined,
): Omit<Subscription, 'subscribed_at'> {
  const attempt = before?.publication === 'attempted' ? before : undefined
  const fields = { created_at: attempt?.created_at ?? new Date().toISOString(), content_visibility }
  return {
    ...key,
    ...fields,
    rkey: attempt?.rkey ?? TID.nextStr(),
    cid: computeRecordCid(toSubscriptionRecord(subject, fields)),
    active: 1,
    publication: attempt?.publication ?? 'none',
    revision: 0,
    active_at: nextMonotonicEpochMicros(),
    left_at: before?.left_at ?? 0,
    waits_for: 0,
  }
}
