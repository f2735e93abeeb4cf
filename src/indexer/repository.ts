// Reads an account's profile and subscriptions from its PDS.
import { fetchRepoStatus } from '../auth/identity/repo-status.js'
import { getTidMicros, isTid } from '../communities/clock.js'
import { type FoundRecord, MAX_RECORDS_PER_ACCOUNT, SUBSCRIPTION } from '../communities/mirror.js'
import { PROFILE } from '../communities/profile/profile.js'
import { type Fetch, FetchError } from '../lib/http/fetch.js'
import { callXrpc, fetchXrpcResponse } from '../lib/http/xrpc.js'
import { isObject, type JsonObject } from '../lib/json.js'
import { createInvalidResponseError } from './failures.js'
import {
  decodeJsonObjectOrEmpty,
  isProfileOrSubscriptionPath,
  looksLikeBase32Cid,
  type StoredRecord,
  tryToDecode,
} from './sources/source.js'

const MAX_CLOCK_SKEW_MS = 5 * 60_000
const RECORDS_PER_PAGE = 100
const PAGE_LIMITS = { maxBytes: 2_000_000, timeoutMs: 10_000 }
/**
 * A field of a subscription record is dropped, to save memory, if its JSON has this many characters
 * or more. Every valid value is far shorter.
 */
const MAX_FIELD_LENGTH = 1000

/** The records of an account, as its PDS listed them. */
export interface Snapshot {
  /**
   * The repository's revision just before the records were read. The snapshot includes every change
   * up to this revision.
   */
  rev: string
  profile: StoredRecord | undefined
  /** The account's subscription records, or undefined if only its profile was read. */
  subscriptions?: {
    records: FoundRecord[]
    /**
     * The repository's revision just after the records were read. If a record is missing from the
     * snapshot because it was deleted, the deletion happened at or before this revision.
     */
    finalRev: string
  }
}

/**
 * Whether the timestamp in a repository revision is further in the future than clock skew explains.
 * Such a revision must not be stored, or the account's later commits would look older than it.
 */
export function isRevisionInFuture(rev: string): boolean {
  return getTidMicros(rev) / 1000 > Date.now() + MAX_CLOCK_SKEW_MS
}

/** Reads one account's repository at one PDS. Each method throws a `FetchError` if a call fails. */
export class RepositoryReader {
  readonly #fetch: Fetch
  readonly #pds: string
  readonly #did: string

  constructor(fetch: Fetch, pds: string, did: string) {
    this.#fetch = fetch
    this.#pds = pds
    this.#did = did
  }

  /**
   * Reads the account's community profile from its PDS. `status` is the PDS's answer to a
   * `getRepoStatus` call made just before, and supplies the repository's revision.
   */
  async fetchProfileAndRevision(status: { state: string; rev?: string }): Promise<Snapshot> {
    const rev = await this.#getOrFetchRepoRevision(status)
    try {
      const answer = await this.#callRepoQuery('getRecord', { collection: PROFILE, rkey: 'self' })
      return { rev, profile: parseRecordFromPds(answer) }
    } catch (error) {
      const hasNoProfile = error instanceof FetchError && error.code === 'RecordNotFound'
      if (hasNoProfile) return { rev, profile: undefined }
      throw error
    }
  }

  /**
   * Reads the account's community profile and subscriptions from its PDS. `status` is the PDS's
   * answer to a `getRepoStatus` call made just before, and supplies the repository's revision.
   */
  async fetchProfileAndSubscriptions(status: { state: string; rev?: string }): Promise<Snapshot> {
    const snapshot = await this.fetchProfileAndRevision(status)
    const records = await this.#fetchSubscriptionRecords()
    const finalRev = await this.#getOrFetchRepoRevision(
      await fetchRepoStatus(this.#fetch, this.#pds, this.#did),
    )
    return { ...snapshot, subscriptions: { records, finalRev } }
  }

  /**
   * Returns the repository's revision from `status`, which is a `getRepoStatus` answer. If that has
   * no revision, asks the PDS for its latest commit. Throws if the revision is invalid or in the
   * future.
   */
  async #getOrFetchRepoRevision(status: { state: string; rev?: string }): Promise<string> {
    const params = { did: this.#did }
    const method = 'com.atproto.sync.getLatestCommit'
    const rev = status.rev ?? (await callXrpc(this.#fetch, this.#pds, method, { params })).rev
    if (isTid(rev) && !isRevisionInFuture(rev)) return rev
    throw createInvalidResponseError('its PDS gives no usable revision')
  }

  async #fetchSubscriptionRecords(): Promise<FoundRecord[]> {
    const found = new Map<string, FoundRecord>()
    const params: Record<string, string> = {
      collection: SUBSCRIPTION,
      limit: String(RECORDS_PER_PAGE),
    }
    for (let page = 0; page <= MAX_RECORDS_PER_ACCOUNT / RECORDS_PER_PAGE; page++) {
      const { records, cursor } = await this.#callRepoQuery('listRecords', params)
      if (!Array.isArray(records)) throw createInvalidResponseError('listRecords gave no list')
      for (const entry of records.slice(0, RECORDS_PER_PAGE).filter(isObject)) {
        const rkey = typeof entry.uri === 'string' ? entry.uri.split('/').at(-1) : undefined
        if (!rkey || !isProfileOrSubscriptionPath(SUBSCRIPTION, rkey)) continue
        const { cid, record } = parseRecordFromPds(entry)
        found.set(rkey, { rkey, cid, record: pickIndexedSubscriptionFields(record) })
      }
      if (typeof cursor !== 'string' || records.length === 0) break
      params.cursor = cursor
    }
    return [...found.values()]
  }

  /**
   * Calls a `com.atproto.repo.*` query at the account's PDS. The response is parsed with no limit
   * on JSON nesting, so that one deeply nested record does not fail a whole page of records. Each
   * record's nesting is checked later.
   */
  async #callRepoQuery(method: string, params: Record<string, string>): Promise<JsonObject> {
    const call = { ...PAGE_LIMITS, params: { repo: this.#did, ...params } }
    const { body } = await fetchXrpcResponse(
      this.#fetch,
      this.#pds,
      `com.atproto.repo.${method}`,
      call,
    )
    const answer: unknown = tryToDecode(() => JSON.parse(Buffer.from(body).toString()))
    if (isObject(answer)) return answer
    throw createInvalidResponseError(`${method} gave no JSON object`)
  }
}

function parseRecordFromPds({ cid, value }: JsonObject): StoredRecord {
  if (!looksLikeBase32Cid(cid))
    throw createInvalidResponseError('its PDS gives a record with no CID')
  return { cid, record: decodeJsonObjectOrEmpty(() => value) }
}

/**
 * Returns a copy of a subscription record with only the fields that are indexed. This saves memory,
 * since all of an account's subscriptions are held at once while the account is read.
 */
function pickIndexedSubscriptionFields(record: JsonObject): JsonObject {
  const kept: JsonObject = {}
  for (const name of ['subject', 'createdAt', 'contentVisibility']) {
    if (JSON.stringify(record[name])?.length < MAX_FIELD_LENGTH) kept[name] = record[name]
  }
  return kept
}
