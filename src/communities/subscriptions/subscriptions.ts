// `subscribe` and `unsubscribe`. With a session token they also write to the caller's repository.
import { TID } from '@atproto/common-web'
import type { Auth } from '../../auth/types.js'
import type { Database } from '../../database/database.js'
import type { Output } from '../../lexicons/index.js'
import { createUnavailableError, XrpcError } from '../../lib/errors.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { computeRecordCid } from '../cid.js'
import { getEpochMicros, getTidMicros } from '../clock.js'
import { parseReference } from '../names.js'
import { type PdsClient, readCommitRev } from '../pds/client.js'
import { PdsError } from '../pds/errors.js'
import type { CommunityStore } from '../store.js'
import { createCommunityNotFound, isVisibleTo } from '../visibility.js'
import { getSubscriptionUri, SUBSCRIPTION, saveOwnRecord } from './records.js'
import {
  createSubscriptionRows,
  formatKey,
  type Subscription,
  type SubscriptionKey,
  type SubscriptionRows,
} from './rows.js'

/** How many records one `unsubscribe` deletes. Some clients write a new one for each subscribe. */
const MAX_RECORDS_DELETED = 20
/** How often one change is tried again because another change to the same row was stored first. */
const MAX_ATTEMPTS = 100
/** How long the event for our own write may take to come back on the network's stream. */
const MAX_ECHO_MICROS = 10 * 60e6

/** Returns the row to store in place of `before`, or `before` itself to store nothing. */
type Decide<After> = (before: Subscription | undefined) => After | Promise<After>

interface Change<After = Subscription | undefined> {
  before: Subscription | undefined
  after: After
}

/**
 * Writes to the caller's own repository. It resolves to the time of the commit by the PDS's clock, in
 * epoch microseconds, or to 0 if the PDS names no commit.
 */
type WriteRepo = (method: 'putRecord' | 'deleteRecord', input: object) => Promise<number>
type CreateClient = (caller: string, pdsUrl: string) => PdsClient

/**
 * Starts and ends subscriptions.
 *
 * A subscription's times decide which of a user's actions was the last, and the clocks of replicas and
 * PDSes differ. So a time comes from the repository's commit where there is one, and is never
 * earlier than the stored times that it must follow.
 */
export class Subscriptions {
  readonly #database: Database
  readonly #communities: CommunityStore
  readonly #createClient: CreateClient
  readonly #rows: SubscriptionRows
  /** Runs the PDS calls for one subscription in order. */
  readonly #queue = new KeyedQueue({ maxWaitingPerKey: 256, maxWaitMs: 15_000 })

  constructor(database: Database, communities: CommunityStore, createClient: CreateClient) {
    this.#database = database
    this.#communities = communities
    this.#createClient = createClient
    this.#rows = createSubscriptionRows(database)
  }

  async subscribe(
    auth: Auth,
    reference: string,
    contentVisibility: number,
  ): Promise<Output<'social.coves.community.subscribe'>> {
    const community = await this.#communities.findSummary(parseReference(reference))
    if (!community || !isVisibleTo(auth.did, community))
      throw createCommunityNotFound('CommunityNotFound')
    const key = { subscriber: auth.did, community_id: community.id }
    const now = getEpochMicros()
    const decide = (before: Subscription | undefined): Subscription => {
      const subscribed_at = Math.max(now, (before?.left_at ?? 0) + 1)
      if (!before?.active) {
        return {
          ...draftSubscription(key, community.did, contentVisibility, before),
          subscribed_at,
        }
      }
      // A repeat keeps the first settings. Its time is stored, because the user's record may have been
      // deleted already, and the late event for that must not end the subscription.
      return before.subscribed_at < subscribed_at ? { ...before, subscribed_at } : before
    }

    const writeRepo = this.#getRepoWriter(auth)
    const { before, after } = await (writeRepo
      ? this.#queue.run(formatKey(key), () => this.#publish(writeRepo, key, community.did, decide))
      : this.#changeRow(key, decide))
    if (!after?.active) throw createCommunityNotFound('CommunityNotFound')
    return {
      uri: getSubscriptionUri(auth.did, after.rkey),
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
    const community = await this.#communities.findSummary(parseReference(reference))
    if (!community || community.hidden) throw createCommunityNotFound('CommunityNotFound')
    const key = { subscriber: auth.did, community_id: community.id }
    const isVisible = isVisibleTo(auth.did, community)
    if (!isVisible && !(await this.#isCounted(key)))
      throw createCommunityNotFound('CommunityNotFound')

    const writeRepo = this.#getRepoWriter(auth)
    const { wasActive, remainingKeys } = await (writeRepo
      ? this.#queue.run(formatKey(key), () => this.#unpublish(writeRepo, key, community.did))
      : this.#end(key, community.did))
    if (!wasActive) {
      throw new XrpcError(400, 'NotSubscribed', 'You are not subscribed to this community')
    }
    const uris = remainingKeys.map((rkey) => getSubscriptionUri(auth.did, rkey))
    return { success: true, ...(uris.length > 0 && { uri: uris[0], uris }) }
  }

  /**
   * Subscribes, and writes the record to the caller's repository unless one is there. The record's
   * key is stored before the PDS is called, so that a retry cannot leave two records.
   */
  async #publish(
    writeRepo: WriteRepo,
    key: SubscriptionKey,
    subject: string,
    decide: (before: Subscription | undefined) => Subscription,
  ): Promise<Change> {
    const intent = await this.#changeRow(key, (before): Subscription => {
      const row = decide(before)
      if (row.publication === 'done') return row
      const cid = computeRecordCid(toRecord(subject, row))
      return { ...row, cid, active: before?.active ?? 0, publication: 'attempted' }
    })
    if (intent.after.publication === 'done') return intent
    const { subscriber, rkey, cid, content_visibility, created_at } = intent.after
    const record = toRecord(subject, intent.after)
    const committedAt = await writeRepo('putRecord', { rkey, record })

    return this.#database.writeExclusive(async (db) => {
      const select = db
        .selectFrom('subscriptions')
        .selectAll()
        .where((eb) => eb.and(key))
      const current = await select.executeTakeFirst()
      const leftAt = current?.left_at ?? 0
      const written_at = Math.max(committedAt || getEpochMicros(), leftAt + 1)

      // Records from before an unsubscribe are kept so that their late events change nothing. No
      // event is still on its way for the old ones.
      await db
        .deleteFrom('subscription_records')
        .where((eb) => eb.and({ subject, subscriber }))
        .where('written_at', '<=', Math.min(leftAt, written_at - MAX_ECHO_MICROS))
        .execute()
      const row = { subscriber, subject, rkey, cid, content_visibility, created_at, written_at }
      await saveOwnRecord(db, row)
      // Deleting this record must end the subscription, even if our clock is ahead of the PDS's.
      await db
        .updateTable('subscriptions')
        .set({ subscribed_at: written_at })
        .where((eb) => eb.and(key))
        .where('subscribed_at', '>', written_at)
        .execute()

      // A new subscription may be active by now only because the stream brought this very record.
      const before = intent.before?.rkey === rkey ? current : intent.before
      return { before, after: await select.executeTakeFirst() }
    })
  }

  /** Deletes the caller's records for a community, and ends the subscription even if the PDS fails. */
  async #unpublish(writeRepo: WriteRepo, key: SubscriptionKey, subject: string) {
    const row = await this.#rows.find(key)
    const { rkeys } = await this.#findRecords(row, subject)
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
    // The events for these deletes may already have ended the subscription.
    const { wasActive, remainingKeys } = await this.#end(key, subject, deletedKeys, deletedAt)
    return { wasActive: wasActive || row?.active === 1, remainingKeys }
  }

  /**
   * Ends a subscription here, so that none of its known records counts any more. Returns the keys of
   * the records that may still be in the caller's repository.
   */
  async #end(key: SubscriptionKey, subject: string, deletedKeys: string[] = [], deletedAt = 0) {
    let remainingKeys: string[] = []
    const { before } = await this.#changeRow(
      key,
      async (row): Promise<Subscription | undefined> => {
        const { rkeys, lastWrittenAt } = await this.#findRecords(row, subject)
        remainingKeys = rkeys.filter((rkey) => !deletedKeys.includes(rkey))
        // The row of an unconfirmed write is kept, so that a later call can reuse or delete its record.
        if (!row || (!row.active && !deletedKeys.includes(row.rkey))) return row
        const left_at = Math.max(deletedAt || getEpochMicros(), lastWrittenAt, row.left_at)
        return { ...row, active: 0, publication: 'none', subscribed_at: 0, left_at }
      },
    )
    return { wasActive: before?.active === 1, remainingKeys }
  }

  /**
   * Returns the keys of the records that count for a subscription, with the key of a write that was
   * never confirmed, and the time at which the last of those records was written.
   */
  async #findRecords(row: Subscription | undefined, subject: string) {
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

  /** Tells whether a subscription is active and does not wait for a private community to open. */
  async #isCounted(key: SubscriptionKey): Promise<boolean> {
    const counted = await this.#database.read
      .selectFrom('subscriptions')
      .innerJoin('communities', 'id', 'community_id')
      .select('id')
      .where((eb) => eb.and({ ...key, active: 1 }))
      .whereRef('waits_for', '<=', 'openings')
      .executeTakeFirst()
    return counted !== undefined
  }

  /** Stores the row that `decide` returns. If the stored row has changed meanwhile, it starts over. */
  async #changeRow<After extends Subscription | undefined>(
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
        throw createCommunityNotFound('CommunityNotFound')
      }
    }
    throw createUnavailableError('overloaded')
  }

  /**
   * Returns a function that writes to the caller's repository, if the credential allows that. Only a
   * session token does, and it is sent only to the PDS that confirmed it.
   */
  #getRepoWriter({ kind, did, pds, token }: Auth): WriteRepo | undefined {
    if (kind !== 'session' || !pds) return undefined
    const client = this.#createClient(did, pds)
    return async (method, input) => {
      const body = { repo: did, collection: SUBSCRIPTION, ...input }
      const output = await client.post(
        `com.atproto.repo.${method}`,
        body,
        `Bearer ${token.compact}`,
      )
      // The caller chooses their PDS, so a time far in the future is not used.
      const committedAt = getTidMicros(readCommitRev(output))
      return committedAt < getEpochMicros() + MAX_ECHO_MICROS ? committedAt : 0
    }
  }
}

function toRecord(subject: string, row: Pick<Subscription, 'created_at' | 'content_visibility'>) {
  const { created_at: createdAt, content_visibility: contentVisibility } = row
  return { $type: SUBSCRIPTION, subject, createdAt, contentVisibility }
}

/**
 * Makes the row of a new subscription. If an earlier attempt may have left a record in the user's
 * repository, the row takes over that record's key and date.
 */
function draftSubscription(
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
    cid: computeRecordCid(toRecord(subject, fields)),
    active: 1,
    publication: attempt?.publication ?? 'none',
    revision: 0,
    active_at: getEpochMicros(),
    left_at: before?.left_at ?? 0,
    waits_for: 0,
  }
}
