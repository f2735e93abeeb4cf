// Refuses the second use of a single-use token or DPoP proof. It also limits how many of them one
// DID may use, so that no DID can fill the store with replay records.
import { hash } from 'node:crypto'
import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { XrpcError } from '../../lib/errors.js'
import { Refusal } from '../refusal.js'
import { callStoreMappingErrorsTo503, type ReplayStore } from '../stores/store.js'
import { getNowSeconds } from '../tokens/claims.js'
import type { SingleUse } from '../types.js'

/**
 * How long the record of a used token or DPoP proof is kept after that credential has expired, in
 * case the clocks of the servers that share the store differ.
 */
const RECORD_MARGIN_SECONDS = 60
const DEFAULT_MAX_PER_DID = 50_000
/**
 * The most DIDs whose used tokens and DPoP proofs are counted at once. The least recently active
 * DIDs are dropped first, so a DID that is busy enough to near its limit stays counted.
 */
const MAX_COUNTED_DIDS = 20_000
const BUCKET_SECONDS = 10

/**
 * How many of one DID's replay records expire in the ten seconds before `expiresAt`. A replay
 * record says that a single-use token or DPoP proof has been used.
 */
interface Bucket {
  expiresAt: number
  count: number
}

/**
 * Records each used single-use token or DPoP proof in the store, and limits how many unexpired
 * records one DID may have. Each process counts those records in its own memory, so the limit works
 * with any store and needs no extra call to it.
 */
export class SingleUseCredentials {
  readonly #store: ReplayStore
  readonly #maxPerDid: number
  readonly #bucketsByDid = createBoundedMap<string, Bucket[]>(MAX_COUNTED_DIDS)

  constructor(store: ReplayStore) {
    this.#store = store
    this.#maxPerDid = store.maxPerDid ?? DEFAULT_MAX_PER_DID
  }

  /**
   * Records a single-use token or DPoP proof as used. Throws a 401 if it was used before. Throws a
   * 429 if the DID has already used too many tokens and proofs that have not yet expired.
   */
  async recordUseOrRefuseReplay(did: string, { what, id, validUntil }: SingleUse): Promise<void> {
    const key = hash('sha256', `${what} ${id}`, 'base64url').slice(0, 22)
    const expiresAt = Math.ceil(validUntil) + RECORD_MARGIN_SECONDS
    const now = getNowSeconds()
    // If verification took so long that the credential has expired, the store may already have
    // deleted the record of an earlier use. A replay would go unnoticed, so refuse the credential.
    if (now >= expiresAt) {
      const reason = what === 'proof' ? 'dpop_stale' : 'expired'
      throw new Refusal(reason, `the ${what} expired while it was being checked`)
    }

    // The record of this use is counted towards the DID's limit before it is stored, so that
    // concurrent requests cannot together exceed that limit.
    const bucket = this.#consumeDidQuotaOrThrow(did, expiresAt, now)
    let isFirstUse = false
    try {
      isFirstUse = await callStoreMappingErrorsTo503(() => this.#store.claim({ key, expiresAt }))
    } finally {
      if (!isFirstUse) bucket.count--
    }
    if (isFirstUse) return
    const reason = what === 'proof' ? 'dpop_replayed' : 'replayed'
    throw new Refusal(reason, `each ${what} works once, and this one has been used before`)
  }

  /**
   * Adds one to a DID's count of used tokens and DPoP proofs. The count is kept in buckets by
   * expiry time, and the bucket that was incremented is returned. Throws a 429 if the DID is at its
   * limit.
   */
  #consumeDidQuotaOrThrow(did: string, expiresAt: number, now: number): Bucket {
    const counted = this.#bucketsByDid.get(did) ?? []
    const buckets = counted.filter((bucket) => bucket.expiresAt >= now && bucket.count > 0)
    const total = buckets.reduce((sum, { count }) => sum + count, 0)
    if (total >= this.#maxPerDid) {
      const firstExpiry = Math.min(...buckets.map((bucket) => bucket.expiresAt))
      throw createSingleUseRateLimitError(this.#maxPerDid, Math.floor(firstExpiry - now) + 1)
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

function createSingleUseRateLimitError(limit: number, waitSeconds: number): XrpcError {
  // The message repeats the wait, because a PDS's proxy drops the Retry-After header.
  const message = `Rate limit exceeded; try again in ${waitSeconds} s`
  return new XrpcError(429, 'RateLimitExceeded', message, {
    reason: 'rate_limit_single_use',
    headers: { 'retry-after': waitSeconds },
    cause: new Error(`a DID may have used at most ${limit} unexpired single-use tokens and proofs`),
  })
}
