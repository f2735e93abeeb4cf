// Revokes tokens, and refuses callers whose token is revoked or whose DID or server is blocked.
import { setTimeout as sleep } from 'node:timers/promises'
import { isDid } from '@atproto/did'
import { type Cache, createBoundedMap } from '../../lib/cache/bounded-map.js'
import { SingleFlight } from '../../lib/cache/single-flight.js'
import { XrpcError } from '../../lib/errors.js'
import { listHostAndPathPrefixes } from '../identity/issuer-url.js'
import { Refusal } from '../refusal.js'
import {
  callStoreMappingErrorsTo503,
  type Revocation,
  type RevocationStore,
} from '../stores/store.js'
import { LEEWAY } from '../tokens/claims.js'
import { MAX_UNDATED_LIFETIME } from '../tokens/service-token.js'
import type { Auth } from '../types.js'

const MAX_TOKENS_PER_CALLER = 100
const MAX_CACHED_DIDS = 200_000
/**
 * How long a token's revocation is kept after the token has expired, in case the clocks of the
 * servers that share the store differ.
 */
const ENTRY_MARGIN_SECONDS = 60
/**
 * The empty list that is cached for every DID with no revocations. Nearly all DIDs have none, so
 * sharing one list saves memory.
 */
const NO_ENTRIES: readonly Revocation[] = []

/** The stored revocations and blocks against which one DID's tokens are checked. */
interface RevocationsInForce {
  /** The DID's own revocations and blocks, and any report that its account is inactive. */
  entries: readonly Revocation[]
  /** The hosts of the blocked issuers and PDSes, each with its path if the block names one. */
  blockedServers: ReadonlySet<string>
}

/**
 * Throws if the token is revoked, or if the caller's DID, issuer or PDS is blocked. Otherwise
 * returns the time at which a firehose event reported the account as inactive, or undefined if there
 * is no such report.
 */
export function throwIfRevokedElseGetInactiveSince(
  auth: Auth,
  { entries, blockedServers }: RevocationsInForce,
): number | undefined {
  const server = findBlockedServer(auth, blockedServers)
  if (server) throw new Refusal('blocked', server)
  const isBlocked = entries.some(({ kind }) => kind === 'block')
  if (isBlocked) throw new Refusal('blocked', auth.did)
  for (const { id, kind, revokedAt } of entries) {
    if (kind === 'token' && id === auth.token.id) {
      throw new Refusal('revoked', 'this one token has been revoked')
    }
    // An entry of the kind `'all'` revokes every token that was issued up to the time of the
    // revocation. A token's issue time has only whole seconds, so a token issued later within that
    // same second is refused too.
    if (kind === 'all' && Math.floor(auth.issuedAt) * 1000 <= revokedAt) {
      throw createAllTokensRevokedError(auth, revokedAt)
    }
  }
  return entries.find(({ kind }) => kind === 'inactive')?.revokedAt
}

/**
 * Revokes tokens, and checks callers against the revocations and blocks in the store. What it reads
 * from the store is cached until `forget` is called.
 */
export class Revocations implements Cache {
  readonly name = 'revocation'
  hits = 0
  misses = 0
  readonly #store: RevocationStore
  readonly #entriesByDid = createBoundedMap<string, readonly Revocation[]>(MAX_CACHED_DIDS)
  readonly #entryReads = new SingleFlight<readonly Revocation[]>()
  #blockedServers: Set<string> | undefined
  readonly #serverReads = new SingleFlight<Set<string>>()

  constructor(store: RevocationStore) {
    this.#store = store
  }

  get size(): number {
    return this.#entriesByDid.size
  }

  /** Returns the DID's revocations and the blocked servers, if both are cached. */
  getCachedRevocations(did: string): RevocationsInForce | undefined {
    const blockedServers = this.#blockedServers
    const entries = blockedServers && this.#entriesByDid.get(did)
    this[entries ? 'hits' : 'misses']++
    return entries && { entries, blockedServers }
  }

  /**
   * Returns the DID's revocations and the blocked servers. Whichever of the two is not cached is
   * read from the store.
   */
  async getCachedOrLoadRevocations(did: string): Promise<RevocationsInForce> {
    const blockedServers = this.#blockedServers ?? (await this.#loadAndCacheBlockedServers())
    const entries = this.#entriesByDid.get(did) ?? (await this.#loadAndCacheRevocations(did))
    return { entries, blockedServers }
  }

  async revokeToken({ did, token, expiresAt }: Auth): Promise<void> {
    if (!token?.id) throw new TypeError('revokeToken takes a caller, such as request.auth')
    const keepUntil = getRevocationExpiry(expiresAt)
    const added = await this.#store.addToken(did, token.id, keepUntil, MAX_TOKENS_PER_CALLER)
    if (!added) {
      const message = `${MAX_TOKENS_PER_CALLER} of your unexpired tokens are revoked already; send {"all": true}`
      throw new XrpcError(400, 'TooManyRevocations', message)
    }
    this.forget(did)
  }

  async revokeAll({ did, issuedAt = 0 }: Pick<Auth, 'did'> & Partial<Auth>) {
    if (!isDid(did)) throw new TypeError('revokeAll takes a caller, or { did }')
    const now = Date.now()
    // The revocation covers every token issued in the current second. So this method returns only
    // in the next second, when the user can get a new token that works.
    const nextSecond = sleep(1001 - (now % 1000))
    // If the issuer's clock is fast, the caller's own token has an `iat` in the future. Tokens are
    // then revoked up to that future time, so that the caller's token is revoked as well.
    const cutOff = Math.max(now, Math.floor(issuedAt) * 1000)
    const { revokedAt } = await this.#store.addAll(did, cutOff)
    this.forget(did)
    await nextSecond
    return { undatedRefusedUntil: getRevocationEndForTokensWithoutIat(revokedAt).toISOString() }
  }

  /**
   * Drops one DID's cached revocations. With no DID, drops those of every DID, and also the cached
   * list of blocked servers.
   */
  forget(did?: string): void {
    this.#entryReads.stopSharingPendingLoad(did)
    if (did !== undefined) {
      this.#entriesByDid.delete(did)
      return
    }
    this.#entriesByDid.clear()
    this.#serverReads.stopSharingPendingLoad()
    this.#blockedServers = undefined
  }

  #loadAndCacheRevocations(did: string): Promise<readonly Revocation[]> {
    return this.#entryReads.startOrJoinLoad(did, async (isCurrent) => {
      const entries = await callStoreMappingErrorsTo503(async () => {
        const stored = await this.#store.of(did)
        return stored.length === 0 ? NO_ENTRIES : stored
      })
      if (isCurrent()) this.#entriesByDid.set(did, entries)
      return entries
    })
  }

  #loadAndCacheBlockedServers(): Promise<Set<string>> {
    return this.#serverReads.startOrJoinLoad('', async (isCurrent) => {
      const servers = await callStoreMappingErrorsTo503(async () => {
        const urls = await this.#store.blockedServers()
        return new Set(urls.map((url) => listHostAndPathPrefixes(url).at(-1) as string))
      })
      if (isCurrent()) this.#blockedServers = servers
      return servers
    })
  }
}

/** Returns the URL of the caller's issuer or PDS, if one of them is blocked. */
function findBlockedServer(auth: Auth, blocked: ReadonlySet<string>): string | undefined {
  if (blocked.size === 0) return undefined
  const isBlocked = (url: string) => listHostAndPathPrefixes(url).some((name) => blocked.has(name))
  return [auth.issuer, auth.pds, auth.otherPds].find((url) => url && isBlocked(url))
}

/**
 * After all of a DID's tokens are revoked, even a new service token is refused for a while if it
 * has no `iat`. This function returns the time at which those refusals end. The cause is that a
 * token with no `iat` is assumed to be as old as its longest allowed lifetime, so it appears to
 * predate the revocation.
 */
function getRevocationEndForTokensWithoutIat(revokedAt: number): Date {
  return new Date((Math.floor(revokedAt / 1000) + 1 + MAX_UNDATED_LIFETIME) * 1000)
}

/**
 * Creates the 401 for a token that was issued before all of its DID's tokens were revoked. For a
 * service token with no `iat`, the 401 says when to retry, since even a new one is refused for now.
 */
function createAllTokensRevokedError({ kind, token }: Auth, revokedAt: number): Refusal {
  if (kind !== 'service' || token.claims.iat !== undefined) {
    const expected = `after the DID's sign-out at ${Math.floor(revokedAt / 1000)}`
    return Refusal.createForUnexpectedValue('revoked', 'iat', token.claims.iat, expected)
  }
  const end = getRevocationEndForTokensWithoutIat(revokedAt)
  const detail = `a token with no iat may be refused until ${end.toISOString()}`
  const waitSeconds = Math.max(1, Math.ceil((end.getTime() - Date.now()) / 1000))
  return new Refusal('revoked', detail, { 'retry-after': waitSeconds })
}

/** Returns when a token's revocation may be deleted, in epoch seconds, or null for never. */
export function getRevocationExpiry(tokenExpiresAt: number | undefined): number | null {
  if (tokenExpiresAt === undefined) return null
  return Math.ceil(Math.max(tokenExpiresAt, 0)) + LEEWAY.expiry + ENTRY_MARGIN_SECONDS
}
