// Refuses the second use of a single-use credential, and keeps one DID from filling the store.
import { hash } from 'node:crypto'
import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { XrpcError } from '../../lib/errors.js'
import { Refusal } from '../refusal.js'
import { callStore, type ReplayStore } from '../stores/store.js'
import { getNowSeconds } from '../tokens/claims.js'
import type { SingleUse } from '../types.js'

/** A replay record outlives its credential by this much, because replicas' clocks may differ. */
const RECORD_MARGIN_SECONDS = 60
const DEFAULT_MAX_PER_DID = 50_000
/** A DID that uses many credentials is always among the most recent, so it stays counted. */
const MAX_COUNTED_DIDS = 20_000
const BUCKET_SECONDS = 10

/** Counts one DID's replay records that expire in the ten seconds up to `expiresAt`. */
interface Bucket {
  expiresAt: number
  count: number
}

/**
 * Records single-use credentials in the store. Each process counts a DID's unexpired records by
 * itself, so the limit works with any store and costs no extra round trip.
 */
export class SingleUseCredentials {
  readonly #store: ReplayStore
  readonly #maxPerDid: number
  readonly #bucketsByDid = createBoundedMap<string, Bucket[]>(MAX_COUNTED_DIDS)

  constructor(store: ReplayStore) {
    this.#store = store
    this.#maxPerDid = store.maxPerDid ?? DEFAULT_MAX_PER_DID
  }

  /** Records the credential as used. Throws if it was used before, or its DID is at the limit. */
  async spend(did: string, { what, id, validUntil }: SingleUse): Promise<void> {
    const key = hash('sha256', `${what} ${id}`, 'base64url').slice(0, 22)
    const expiresAt = Math.ceil(validUntil) + RECORD_MARGIN_SECONDS
    const now = getNowSeconds()
    // If verification outlasted the credential, the record of an earlier use may have expired.
    if (now >= expiresAt) {
      const reason = what === 'proof' ? 'dpop_stale' : 'expired'
      throw new Refusal(reason, `the ${what} expired while it was being checked`)
    }

    // The record is counted before it is stored, so that concurrent requests cannot pass the limit.
    const bucket = this.#countRecord(did, expiresAt, now)
    let isFirstUse = false
    try {
      isFirstUse = await callStore(() => this.#store.claim({ key, expiresAt }))
    } finally {
      if (!isFirstUse) bucket.count--
    }
    if (isFirstUse) return
    const reason = what === 'proof' ? 'dpop_replayed' : 'replayed'
    throw new Refusal(reason, `each ${what} works once, and this one has been used before`)
  }

  /** Adds one record to a DID's count and returns its bucket. Throws a 429 at the limit. */
  #countRecord(did: string, expiresAt: number, now: number): Bucket {
    const counted = this.#bucketsByDid.get(did) ?? []
    const buckets = counted.filter((bucket) => bucket.expiresAt >= now && bucket.count > 0)
    const total = buckets.reduce((sum, { count }) => sum + count, 0)
    if (total >= this.#maxPerDid) {
      const firstExpiry = Math.min(...buckets.map((bucket) => bucket.expiresAt))
      throw createLimitError(this.#maxPerDid, Math.floor(firstExpiry - now) + 1)
    }

    const bucketEnd = Math.ceil(expiresAt / BUCKET_SECONDS) * BUCKET_SECONDS
    let bucket = buckets.find((candidate) => candidate.expiresAt === bucketEnd)
    if (!bucket) {
      bucket = { expiresAt: bucketEnd, count: 0 }
      this.#bucketsByDid.set(did, buckets.concat(bucket))
    }
    bucket.count++
    return bucket
  }
}

function createLimitError(limit: number, waitSeconds: number): XrpcError {
  // The message repeats the wait, because a PDS's proxy drops the Retry-After header.
  const message = `Rate limit exceeded; try again in ${waitSeconds} s`
  return new XrpcError(429, 'RateLimitExceeded', message, {
    reason: 'rate_limit_single_use',
    headers: { 'retry-after': waitSeconds },
    cause: new Error(`a DID may have used at most ${limit} unexpired single-use tokens and proofs`),
  })
}
