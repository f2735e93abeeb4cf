// The resyncer works through the resync queue: it reads an account from its current PDS, and
// replaces what is stored. The queue is a table, so it outlives a restart.

import { setTimeout as sleep } from 'node:timers/promises'
import { getRepoStatus } from '../auth/identity/repo-status.js'
import { isTid } from '../communities/clock.js'
import { type FoundRecord, MAX_RECORDS_PER_ACCOUNT, SUBSCRIPTION } from '../communities/mirror.js'
import { PROFILE } from '../communities/profile/profile.js'
import type { Queries } from '../database/database.js'
import type { ResyncOwner, Schema } from '../database/schema.js'
import { rootCause } from '../lib/errors.js'
import { backOffMs } from '../lib/http/back-off.js'
import { type Fetch, FetchError } from '../lib/http/fetch.js'
import { xrpc, xrpcResponse } from '../lib/http/xrpc.js'
import type { JsonObject } from '../lib/json.js'
import { applyStatus, findFollowed, findInactive, knownAmong, markActive } from './accounts.js'
import type { Change, Context, Write } from './context.js'
import { type AccountStatus, type Lookups, retryOf } from './lookups.js'
import { isInFuture, type Records, type Snapshot } from './records.js'
import { requestResync } from './resync-queue.js'
import { isCid, isOurs, recordFrom, type StoredRecord } from './sources.js'

const READS_AT_ONCE = 32
const POLL_MS = 250
const RETRY_MS = { first: 1000, longest: 86_400_000 }
/** The server tries for about a week. */
const MAX_ATTEMPTS = { stream: 24, listed: 4, named: 4 }
/** A PDS that is behind its own stream may only be slow. After this many reads, it was rolled back. */
const ROLLBACK_ATTEMPTS = 3
const PAGE_RECORDS = 100
const PAGE = { maxBytes: 2_000_000, timeoutMs: 10_000 }

type Resync = Schema['rereads']

interface Parts {
  owner: ResyncOwner
  lookups: Lookups
  records: Records
  write: Write
  /** Told of each account that this owner is finished with, and why if it could not be read. */
  onDone(did: string, failure?: unknown): void
}

export class Resyncer {
  readonly #context: Context
  readonly #parts: Parts
  readonly #reading = new Map<string, Promise<void>>()

  constructor(context: Context, parts: Parts) {
    this.#context = context
    this.#parts = parts
  }

  /** Starts the reads that are due, and resolves when it is time to look for more. */
  async step(): Promise<void> {
    const { database, signal } = this.#context
    await this.#parts.records.capacity.recountIfDue(database.read)
    const underWay = new Set(this.#reading.keys())
    const due = await database.read
      .selectFrom('rereads')
      .selectAll()
      .where('owner', '=', this.#parts.owner)
      .where('due_at', '<=', Date.now())
      .orderBy('due_at')
      .limit(READS_AT_ONCE + underWay.size)
      .execute()
    const fresh = due.filter(({ did }) => !underWay.has(did))
    for (const resync of fresh.slice(0, READS_AT_ONCE - this.#reading.size)) {
      const reading = this.#resync(resync).finally(() => this.#reading.delete(resync.did))
      this.#reading.set(resync.did, reading)
    }
    const hasBacklog = due.length >= READS_AT_ONCE
    await sleep(hasBacklog ? POLL_MS / 10 : POLL_MS, undefined, { signal })
  }

  async idle(): Promise<void> {
    await Promise.all(this.#reading.values())
  }

  async #resync(resync: Resync): Promise<void> {
    try {
      if (await this.#finish(resync, await this.#read(resync))) this.#parts.onDone(resync.did)
    } catch (error) {
      // If even this fails, the row is still in the queue.
      await this.#failed(resync, error).catch(() => sleep(POLL_MS))
    }
  }

  async #read(resync: Resync): Promise<Change> {
    const { lookups, records } = this.#parts
    const { did, attempts } = resync
    const readAt = Date.now()
    const before = await findFollowed(this.#context.database.read, did)
    const status = await lookups.statusAt(await lookups.pdsOf(did), did, lookups.bulkFetch)
    // A PDS that has no `getRepoStatus` shows that an account is active by serving its records.
    if (status.state !== 'active' && status.state !== 'unknown') {
      return this.#ofClosed(resync, status)
    }
    const snapshot = await readRepository(lookups.bulkFetch, status, did, readAt)
    const handle = snapshot.profile && (await lookups.handleOf(did))
    const replace = records.ofSnapshot(did, snapshot, handle)

    return async (db) => {
      if (await findInactive(db, did)) await markActive(db, did)
      const { rev = '' } = (await findFollowed(db, did)) ?? {}
      const wasRolledBack = rev === before?.rev && attempts >= ROLLBACK_ATTEMPTS
      const isOutdated = snapshot.rev < rev && !wasRolledBack
      // Even a read that a commit has overtaken may hold something that the stream missed.
      if (isOutdated || handle?.isPending) await retry(db, { ...resync, owner: 'stream' })
      return isOutdated ? [] : replace(db)
    }
  }

  #ofClosed(resync: Resync, status: AccountStatus): Change {
    const { did } = resync
    return async (db) => {
      const isKnown = (await knownAmong(db, [did])).has(did)
      const needsRoom = !isKnown && status.state === 'inactive'
      if (needsRoom && !this.#parts.records.capacity.admits('inactive')) return ['full']
      if (await applyStatus(db, did, status)) return []
      // One lookup that finds no document is no proof.
      if (isKnown && status.state === 'unresolved') await retry(db, { ...resync, owner: 'stream' })
      return ['unreadable']
    }
  }

  async #failed(resync: Resync, error: unknown): Promise<void> {
    const { did, owner, attempts } = resync
    const { retryAt, wasHeldBack } = retryOf(error)
    // The address guard refuses its PDS, or an answer is over the size limit.
    const isHopeless = error instanceof FetchError && error.isFinal && error.status === undefined
    const isLast = !wasHeldBack && attempts + 1 >= MAX_ATTEMPTS[owner]
    const wasCurrent = await this.#finish(resync, async (db) => {
      if (isHopeless) return ['unreadable']
      if (wasHeldBack) await putBack(db, { ...resync, due_at: retryAt })
      else if (!isLast) await retry(db, resync, retryAt)
      // What a backfill could not read is left for the server to try.
      else if (owner !== 'stream') await requestResync(db, [did], { dueAt: Date.now() + 60_000 })
      return isLast ? ['unreadable'] : []
    })
    this.#context.report.log.debug({ did, detail: rootCause(error) }, 'a resync failed')
    if (wasCurrent && (isLast || isHopeless))
      this.#parts.onDone(did, isHopeless ? undefined : error)
  }

  /** Takes the row off the queue and makes the change. False if an event has outdated the read. */
  async #finish({ did, owner, version }: Resync, change: Change): Promise<boolean> {
    let isCurrent = false
    await this.#parts.write(async (db) => {
      const row = db.deleteFrom('rereads').where((eb) => eb.and({ did, owner, version }))
      isCurrent = (await row.executeTakeFirstOrThrow()).numDeletedRows > 0
      return isCurrent ? change(db) : []
    }, did)
    return isCurrent
  }
}

async function retry(db: Queries, resync: Resync, notBefore = 0): Promise<void> {
  const attempts = resync.attempts + 1
  const waitMs = backOffMs(attempts, RETRY_MS.first, RETRY_MS.longest)
  const due_at = Math.max(notBefore, Date.now() + waitMs)
  if (attempts < MAX_ATTEMPTS.stream) await putBack(db, { ...resync, attempts, due_at })
}

async function putBack(db: Queries, resync: Resync): Promise<void> {
  await db
    .insertInto('rereads')
    .values(resync)
    .onConflict((conflict) => conflict.doNothing())
    .execute()
}

async function readRepository(
  fetch: Fetch,
  status: AccountStatus & { pds: string },
  did: string,
  readAt: number,
): Promise<Snapshot> {
  const { pds } = status
  const revIn = async (answer: { state: string; rev?: string }) => {
    const latest = () => xrpc(fetch, pds, 'com.atproto.sync.getLatestCommit', { params: { did } })
    const rev = answer.rev ?? (await latest()).rev
    if (!isTid(rev) || isInFuture(rev)) throw new Error('its PDS gives no usable revision')
    return rev
  }
  const rev = await revIn(status)
  const profile = await readProfile(fetch, pds, did)
  const subscriptions = await readSubscriptions(fetch, pds, did)
  const finalRev = await revIn(await getRepoStatus(fetch, pds, did))
  return { rev, finalRev, readAt, profile, subscriptions }
}

async function readProfile(fetch: Fetch, pds: string, repo: string) {
  try {
    const params = { repo, collection: PROFILE, rkey: 'self' }
    return storedRecord(await readPage(fetch, pds, 'getRecord', params))
  } catch (error) {
    if (error instanceof FetchError && error.code === 'RecordNotFound') return undefined
    throw error
  }
}

async function readSubscriptions(fetch: Fetch, pds: string, repo: string): Promise<FoundRecord[]> {
  const found: FoundRecord[] = []
  const params: Record<string, string> = { repo, collection: SUBSCRIPTION }
  params.limit = String(PAGE_RECORDS)
  for (let page = 0; page <= MAX_RECORDS_PER_ACCOUNT / PAGE_RECORDS; page++) {
    const { records, cursor } = await readPage(fetch, pds, 'listRecords', params)
    if (!Array.isArray(records)) throw new Error('listRecords gave no list')
    for (const each of records.slice(0, PAGE_RECORDS)) {
      const rkey = String(each.uri).split('/').at(-1) as string
      if (!isOurs(SUBSCRIPTION, rkey)) continue
      const { cid, record } = storedRecord(each)
      // Only what is read of it, since all pages are in memory at once.
      const [subject, createdAt, contentVisibility] = FIELDS.map((name) => short(record[name]))
      found.push({ rkey, cid, record: { subject, createdAt, contentVisibility } })
    }
    if (typeof cursor !== 'string' || records.length === 0) break
    params.cursor = cursor
  }
  return found
}

const FIELDS = ['subject', 'createdAt', 'contentVisibility']

const short = (value: unknown) => (JSON.stringify(value)?.length < 1000 ? value : undefined)

/** With no limit on depth: that is checked for each record, so that one cannot spoil its page. */
async function readPage(fetch: Fetch, pds: string, method: string, params: Record<string, string>) {
  const { body } = await xrpcResponse(fetch, pds, `com.atproto.repo.${method}`, { ...PAGE, params })
  return JSON.parse(Buffer.from(body).toString()) as JsonObject
}

function storedRecord({ cid, value }: JsonObject): StoredRecord {
  if (!isCid(cid)) throw new Error('its PDS gives a record with no CID')
  return { cid, record: recordFrom(() => value) }
}
