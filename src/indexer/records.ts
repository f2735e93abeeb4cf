import { TID } from '@atproto/common-web'
import * as mirror from '../communities/mirror.js'
import { PROFILE } from '../communities/profile.js'
import { setActive } from '../database/auth-store/changes.js'
import type { Queries } from '../database/database.js'
import type { RereadOwner } from '../database/schema.js'
import { DidResolver } from '../identity/did-resolver.js'
import { Capacity, Discovery } from './bounds.js'
import { verifyCommit } from './commit.js'
import { type CheckedHandle, CommunityHandles } from './community-handles.js'
import type { Change, Context } from './context.js'
import { type Commit, isAccountDid, type Operation, type StoredRecord } from './events.js'
import { type AccountState, accountStatements } from './followed.js'
import type { SkipReason } from './report.js'
import { countRereads, requestRereads } from './rereads/queue.js'
import type { Snapshot } from './rereads/snapshot.js'

const MAX_CLOCK_SKEW_MS = 5 * 60_000
/** Longer than the wait between two forced fetches of a key, and it spaces out forgeries. */
const SECOND_THOUGHTS_MS = 15_000
/** Anyone can name any DID, so those that subscriptions name get only the start of the server's queue. */
const DISCOVERY_BACKLOG = 10_000

const isInFuture = (rev: string) =>
  TID.fromStr(rev).timestamp() / 1000 > Date.now() + MAX_CLOCK_SKEW_MS

/**
 * Turns what is heard of an account's records into a change. Each method fetches what it needs
 * first, and throws if it cannot do so now.
 */
export class Records {
  readonly capacity = new Capacity()
  readonly dids: DidResolver
  readonly handles: CommunityHandles
  readonly #context: Context
  readonly #owner: RereadOwner
  readonly #discovery = new Discovery()
  readonly #sql: ReturnType<typeof accountStatements>

  constructor(context: Context, owner: RereadOwner) {
    this.#context = context
    this.#owner = owner
    this.dids = new DidResolver(context.fetch, context.config.plcUrl)
    this.handles = new CommunityHandles(context, this.dids)
    this.#sql = accountStatements(context.database.read)
  }

  async ofCommit(event: Commit): Promise<Change> {
    const { did, rev } = event
    if (isInFuture(rev)) return async () => ['future_rev']
    const isWhole = 'blocks' in event
    const operations = isWhole ? await verifyCommit(event, this.dids) : [event.operation]
    if (!operations) {
      // It may be a forgery, or older than the account's key. Its PDS knows.
      return async (db) => [
        'unverified',
        ...(await requestRereads(db, 'stream', [did], SECOND_THOUGHTS_MS)),
      ]
    }
    const profile = operations.find(({ collection }) => collection === PROFILE)
    const subscriptions = operations.filter(({ collection }) => collection !== PROFILE)
    const handle = profile?.value && (await this.handles.check(did))
    const subjects = this.#subjectsOf(
      did,
      subscriptions.map(({ value }) => value),
    )

    return async (db) => {
      const state = await this.#find(db, did)
      if (state.status === 'deleted') return requestRereads(db, 'stream', [did])
      // Jetstream sends a commit in parts, which share its rev. A part that repeats does no harm.
      if (state.rev && (isWhole ? rev <= state.rev : rev < state.rev)) return []
      if (!state.rev && !this.capacity.admits('account')) return ['full']
      const skipped = profile ? await this.#setProfile(db, did, state, profile.value, handle) : []
      if (handle?.isPending) await requestRereads(db, 'stream', [did], SECOND_THOUGHTS_MS)
      for (const each of subscriptions) skipped.push(...(await this.#apply(db, did, rev, each)))
      await db.executeQuery(this.#sql.save({ ...state, did, rev }))
      return [...skipped, ...(await this.#discover(db, subjects()))]
    }
  }

  /** After an identity event, which may have given or taken a community's handle. */
  async ofIdentity(did: string): Promise<Change> {
    const checked = await this.handles.check(did)
    return async (db) => {
      if (!checked || !(await this.#find(db, did)).profile_checked_at) return []
      const stored = await db
        .selectFrom('communities')
        .select(['cid', 'record', 'handle'])
        .where('did', '=', did)
        .executeTakeFirst()
      if (checked.isPending) await requestRereads(db, 'stream', [did], SECOND_THOUGHTS_MS)
      // What was written while it had no handle was skipped.
      else if (checked.handle && checked.handle !== stored?.handle)
        await requestRereads(db, 'stream', [did])
      if (!stored) return []
      return this.#putProfile(
        db,
        did,
        { cid: stored.cid, record: JSON.parse(stored.record) },
        checked,
      )
    }
  }

  /** `readAgain` is called if this snapshot is not the last word. */
  async ofSnapshot(did: string, snapshot: Snapshot, readAgain: Change): Promise<Change> {
    const { rev, profile, subscriptions, readAt } = snapshot
    if (isInFuture(rev)) throw new Error('its revision is in the future')
    const handle = profile && (await this.handles.check(did))
    const subjects = this.#subjectsOf(did, subscriptions)

    return async (db) => {
      const state = await this.#find(db, did)
      if (state.status) await setActive(db, did)
      // A commit has overtaken this read, which may still hold something that the stream missed.
      if (state.rev && rev < state.rev) return readAgain(db)
      if (handle?.isPending) await readAgain(db)
      const isNew = !state.rev && (profile || subscriptions.length > 0)
      if (isNew && !this.capacity.admits('account')) return ['full']
      if (!this.capacity.admits('subscription', subscriptions.length) && isNew) return ['full']
      const skipped = [
        ...(await this.#setProfile(db, did, state, profile, handle)),
        ...(await mirror.replaceSubscriptions(db, did, subscriptions, readAt)),
      ]
      if (state.rev || isNew) await db.executeQuery(this.#sql.save({ ...state, did, rev }))
      return [...skipped, ...(await this.#discover(db, subjects()))]
    }
  }

  async #find(db: Queries, did: string): Promise<AccountState> {
    return (await db.executeQuery(this.#sql.find({ did }))).rows[0] as AccountState
  }

  async #apply(db: Queries, subscriber: string, rev: string, { rkey, value }: Operation) {
    let skipped: SkipReason | undefined
    if (!value) await mirror.removeSubscription(db, subscriber, rkey)
    else if (!this.capacity.admits('subscription')) skipped = 'full'
    else skipped = await mirror.putSubscription(db, { subscriber, rkey, rev, ...value })
    return skipped ? [skipped] : []
  }

  /** Notes in `state` whether the account has a profile to keep an eye on. */
  async #setProfile(
    db: Queries,
    did: string,
    state: AccountState,
    value: StoredRecord | undefined,
    checked: CheckedHandle | undefined,
  ): Promise<SkipReason[]> {
    if (!value || !checked) {
      state.profile_checked_at = null
      await mirror.removeProfile(db, did)
      return []
    }
    if (!state.profile_checked_at && !this.capacity.admits('profile')) return ['full']
    state.profile_checked_at = Date.now()
    return this.#putProfile(db, did, value, checked)
  }

  async #putProfile(db: Queries, did: string, value: StoredRecord, { handle }: CheckedHandle) {
    const { instanceDomain } = this.#context.config
    const skipped = await mirror.putProfile(db, { did, handle, ...value }, instanceDomain)
    return skipped ? [skipped] : []
  }

  /** A subject is chosen only once, so the choice waits for a change that is not discarded. */
  #subjectsOf(did: string, subscriptions: (StoredRecord | undefined)[]): () => string[] {
    const subjects = subscriptions.map((value) => value?.record.subject).filter(isAccountDid)
    let chosen: string[] | undefined
    return () => (chosen ??= this.#discovery.choose(did, subjects))
  }

  /** Has the profile read of each of these accounts that has not been seen. */
  async #discover(db: Queries, subjects: string[]): Promise<SkipReason[]> {
    if (subjects.length === 0) return []
    const among = (table: 'communities' | 'deleted_communities' | 'inactive_accounts') =>
      db.selectFrom(table).select('did').where('did', 'in', subjects)
    const seen = await among('communities')
      .union([among('deleted_communities'), among('inactive_accounts')])
      .execute()
    const unseen = subjects.filter((subject) => !seen.some(({ did }) => did === subject))
    const mustShare = this.#owner === 'stream' && unseen.length > 0
    const isFull = mustShare && (await countRereads(db, 'stream')) >= DISCOVERY_BACKLOG
    return isFull ? unseen.map(() => 'full') : requestRereads(db, this.#owner, unseen)
  }
}
