import { TID } from '@atproto/common-web'
import type { Auth } from '../../auth/types.js'
import { recordCid } from '../../encoding/cid.js'
import { XrpcError } from '../../errors.js'
import { nowMicros } from '../clock.js'
import { parseReference } from '../names.js'
import type { PdsClient } from '../pds/client.js'
import { PdsError } from '../pds/errors.js'
import type { CommunityStore } from '../store.js'
import { Turns } from '../turns.js'
import { existsFor, notFound } from '../visibility.js'
import { SUBSCRIPTION, subscriptionRecord, subscriptionUri } from './record.js'
import type { Change, Subscription, SubscriptionKey, SubscriptionStore } from './store.js'

/** Other clients write a new record for each subscribe, so a user may hold several. */
const MAX_RECORDS_DELETED = 20

/** Calls one method on the caller's own repository. */
type OwnRepo = (method: 'putRecord' | 'deleteRecord', input: object) => Promise<unknown>

type ClientFor = (caller: string, pds: string) => PdsClient

export class Subscriptions {
  readonly #communities: CommunityStore
  readonly #store: SubscriptionStore
  readonly #clientFor: ClientFor
  readonly #turns = new Turns()

  constructor(communities: CommunityStore, store: SubscriptionStore, clientFor: ClientFor) {
    this.#communities = communities
    this.#store = store
    this.#clientFor = clientFor
  }

  async subscribe(auth: Auth, reference: string, contentVisibility: number) {
    const community = await this.#communities.summary(parseReference(reference))
    if (!community || !existsFor(auth.did, community)) throw notFound('CommunityNotFound')
    const key = { subscriber: auth.did, community_id: community.id }
    const wanted = (before: Subscription | undefined) =>
      before?.active ? before : draft(key, community.did, contentVisibility, before)

    const repo = this.#repoOf(auth)
    const { before, after } = await (repo
      ? this.#inTurn(key, () => this.#publish(repo, key, community.did, wanted))
      : this.#store.change(key, wanted))
    if (!after?.active) throw notFound('CommunityNotFound')
    return {
      uri: subscriptionUri(auth.did, after.rkey),
      cid: after.cid,
      existing: before?.active === 1,
      published: after.publication === 'done',
    }
  }

  /** A subscriber may leave a community that has since become private. */
  async unsubscribe(auth: Auth, reference: string): Promise<{ success: true; uri?: string }> {
    const community = await this.#communities.summary(parseReference(reference))
    if (!community || community.hidden) throw notFound('CommunityNotFound')
    const key = { subscriber: auth.did, community_id: community.id }

    const repo = this.#repoOf(auth)
    const { wasActive, orphan } = await (repo
      ? this.#inTurn(key, () => this.#unpublish(repo, key, community.did))
      : this.#end(key))
    if (wasActive) return { success: true, uri: orphan && subscriptionUri(auth.did, orphan) }
    if (!existsFor(auth.did, community)) throw notFound('CommunityNotFound')
    throw new XrpcError(400, 'NotSubscribed', 'You are not subscribed to this community')
  }

  /** The record's key is stored before the PDS is called, so a retry cannot leave two records. */
  async #publish(
    repo: OwnRepo,
    key: SubscriptionKey,
    subject: string,
    wanted: (before: Subscription | undefined) => Subscription,
  ): Promise<Change> {
    const intent = await this.#store.change(key, (before): Subscription => {
      if (before?.publication === 'done') return before
      return { ...wanted(before), active: before?.active ?? 0, publication: 'attempted' }
    })
    if (intent.after.publication === 'done') return intent
    const { rkey, created_at, content_visibility } = intent.after
    await repo('putRecord', {
      rkey,
      record: subscriptionRecord(subject, created_at, content_visibility),
    })
    const { before, after } = await this.#store.confirm(intent.after, subject)
    // The stream may have confirmed this call's own record first.
    return { before: intent.before?.rkey === rkey ? before : intent.before, after }
  }

  async #unpublish(repo: OwnRepo, key: SubscriptionKey, subject: string) {
    const held = await this.#store.find(key)
    const left = held ? await this.#store.recordsOf(held, subject, MAX_RECORDS_DELETED + 1) : []
    const deleted: string[] = []
    try {
      for (const rkey of left.slice(0, MAX_RECORDS_DELETED)) {
        await repo('deleteRecord', { rkey })
        deleted.push(rkey)
      }
    } catch (error) {
      if (!(error instanceof PdsError)) throw error
    }
    // The stream may have ended it first, on seeing the deletes.
    const { wasActive, orphan } = await this.#end(key, deleted)
    return { wasActive: wasActive || held?.active === 1, orphan: orphan ?? left[deleted.length] }
  }

  /** `orphan` is the key of a record that may still be in the caller's repository. */
  async #end(key: SubscriptionKey, deleted: string[] = []) {
    const orphanOf = (row: Subscription | undefined) =>
      row && row.publication !== 'none' && !deleted.includes(row.rkey) ? row.rkey : undefined
    const { before } = await this.#store.change(key, (row): Subscription | undefined => {
      // An unconfirmed attempt is kept, so that a later call can still reuse or delete its record.
      if (!row || (!row.active && !deleted.includes(row.rkey))) return row
      return { ...row, active: 0, publication: 'none', left_at: nowMicros() }
    })
    return { wasActive: before?.active === 1, orphan: orphanOf(before) }
  }

  #inTurn<T>({ subscriber, community_id }: SubscriptionKey, job: () => Promise<T>): Promise<T> {
    return this.#turns.take(`${subscriber} ${community_id}`, job)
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

function draft(
  key: SubscriptionKey,
  subject: string,
  contentVisibility: number,
  before: Subscription | undefined,
): Subscription {
  const attempt = before?.publication === 'attempted' ? before : undefined
  const createdAt = attempt?.created_at ?? new Date().toISOString()
  return {
    ...key,
    rkey: attempt?.rkey ?? TID.nextStr(),
    cid: recordCid(subscriptionRecord(subject, createdAt, contentVisibility)),
    content_visibility: contentVisibility,
    created_at: createdAt,
    active: 1,
    publication: attempt?.publication ?? 'none',
    revision: 0,
    active_at: nowMicros(),
    left_at: before?.left_at ?? 0,
  }
}
