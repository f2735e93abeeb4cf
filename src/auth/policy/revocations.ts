// Sign-outs and blocks: checking a caller against them, and adding a sign-out.
import { setTimeout as sleep } from 'node:timers/promises'
import { isDid } from '@atproto/did'
import { type Cache, createBoundedMap } from '../../lib/cache/bounded-map.js'
import { SingleFlight } from '../../lib/cache/single-flight.js'
import { XrpcError } from '../../lib/errors.js'
import { listBlockNames } from '../identity/issuer-url.js'
import { Refusal } from '../refusal.js'
import { callStore, type Revocation, type RevocationStore } from '../stores/store.js'
import { LEEWAY } from '../tokens/claims.js'
import { MAX_UNDATED_LIFETIME } from '../tokens/service-token.js'
import type { Auth } from '../types.js'

const MAX_TOKENS_PER_CALLER = 100
const MAX_CACHED_DIDS = 200_000
/** A token's revocation outlives the token by this much, because replicas' clocks may differ. */
const ENTRY_MARGIN_SECONDS = 60
/** Nearly every DID has no entries, and sharing one empty list between them saves memory. */
const NO_ENTRIES: readonly Revocation[] = []

/** Checks callers against the store's revocations, which it caches until they change. */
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

  /**
   * Rejects if the token is revoked, or if the caller or their server is blocked. If an account
   * event has reported the account as inactive, resolves to the time of that report.
   */
  async check(auth: Auth): Promise<number | undefined> {
    const blockedServers = this.#blockedServers ?? (await this.#readBlockedServers())
    const server = findBlockedServer(auth, blockedServers)
    if (server) throw new Refusal('blocked', server)

    const cachedEntries = this.#entriesByDid.get(auth.did)
    this[cachedEntries ? 'hits' : 'misses']++
    const entries = cachedEntries ?? (await this.#readEntries(auth.did))
    const isBlocked = entries.some(({ kind }) => kind === 'block')
    if (isBlocked) throw new Refusal('blocked', auth.did)
    for (const { id, kind, revokedAt } of entries) {
      if (kind === 'token' && id === auth.token.id) {
        throw new Refusal('revoked', 'this one token has been revoked')
      }
      // `iat` counts whole seconds, so a token from the same second as the sign-out is refused too.
      if (kind === 'all' && Math.floor(auth.issuedAt) * 1000 <= revokedAt) {
        throw createSignedOutRefusal(auth, revokedAt)
      }
    }
    return entries.find(({ kind }) => kind === 'inactive')?.revokedAt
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
    // A token from this same second is revoked too, so the caller is answered only in the next one.
    const nextSecond = sleep(1001 - (now % 1000))
    // If the issuer's clock is ahead of this one, the caller's own token is dated later than now.
    const cutOff = Math.max(now, Math.floor(issuedAt) * 1000)
    const { revokedAt } = await this.#store.addAll(did, cutOff)
    this.forget(did)
    await nextSecond
    return { undatedRefusedUntil: getUndatedRefusalEnd(revokedAt).toISOString() }
  }

  /** Drops one DID's cached entries. With no DID, drops all of them and the blocked servers. */
  forget(did?: string): void {
    this.#entryReads.forget(did)
    if (did !== undefined) {
      this.#entriesByDid.delete(did)
      return
    }
    this.#entriesByDid.clear()
    this.#serverReads.forget()
    this.#blockedServers = undefined
  }

  #readEntries(did: string): Promise<readonly Revocation[]> {
    return this.#entryReads.run(did, async (isCurrent) => {
      const entries = await callStore(async () => {
        const stored = await this.#store.of(did)
        return stored.length === 0 ? NO_ENTRIES : stored
      })
      if (isCurrent()) this.#entriesByDid.set(did, entries)
      return entries
    })
  }

  #readBlockedServers(): Promise<Set<string>> {
    return this.#serverReads.run('', async (isCurrent) => {
      const servers = await callStore(async () => {
        const urls = await this.#store.blockedServers()
        return new Set(urls.map((url) => listBlockNames(url).at(-1) as string))
      })
      if (isCurrent()) this.#blockedServers = servers
      return servers
    })
  }
}

/** Returns the URL of the caller's issuer or PDS, if one of them is blocked. */
function findBlockedServer(auth: Auth, blocked: ReadonlySet<string>): string | undefined {
  if (blocked.size === 0) return undefined
  const isBlocked = (url: string) => listBlockNames(url).some((name) => blocked.has(name))
  return [auth.issuer, auth.pds, auth.otherPds].find((url) => url && isBlocked(url))
}

/**
 * Returns when a sign-out stops affecting new service tokens that have no `iat`. Such a token is
 * assumed to be as old as the longest allowed lifetime, so until then it may predate the sign-out.
 */
function getUndatedRefusalEnd(revokedAt: number): Date {
  return new Date((Math.floor(revokedAt / 1000) + 1 + MAX_UNDATED_LIFETIME) * 1000)
}

/** Creates the refusal for a token that was issued before its DID signed out everywhere. */
function createSignedOutRefusal({ kind, token }: Auth, revokedAt: number): Refusal {
  if (kind !== 'service' || token.claims.iat !== undefined) {
    const expected = `after the DID's sign-out at ${Math.floor(revokedAt / 1000)}`
    return Refusal.mismatch('revoked', 'iat', token.claims.iat, expected)
  }
  const end = getUndatedRefusalEnd(revokedAt)
  const detail = `a token with no iat may be refused until ${end.toISOString()}`
  const waitSeconds = Math.max(1, Math.ceil((end.getTime() - Date.now()) / 1000))
  return new Refusal('revoked', detail, { 'retry-after': waitSeconds })
}

/** Returns when a token's revocation may be deleted, in epoch seconds, or null for never. */
export function getRevocationExpiry(tokenExpiresAt: number | undefined): number | null {
  if (tokenExpiresAt === undefined) return null
  return Math.ceil(Math.max(tokenExpiresAt, 0)) + LEEWAY.expiry + ENTRY_MARGIN_SECONDS
}
