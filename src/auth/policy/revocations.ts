import { setTimeout as sleep } from 'node:timers/promises'
import { isDid } from '@atproto/did'
import { boundedMap, type Cache } from '../../lib/cache/bounded-map.js'
import { SingleFlight } from '../../lib/cache/single-flight.js'
import { XrpcError } from '../../lib/errors.js'
import { blockNames } from '../identity/issuer-url.js'
import { Refusal } from '../refusal.js'
import type { Revocation, RevocationStore } from '../stores/store.js'
import { LEEWAY } from '../tokens/claims.js'
import { MAX_UNDATED_LIFETIME } from '../tokens/service-token.js'
import type { Auth } from '../types.js'

const MAX_TOKENS_PER_CALLER = 100

type Known = readonly Revocation[]
const NONE: Known = []

/** Checks callers against the stored revocations. A DID's rows are cached until they change. */
export class Revocations implements Cache {
  readonly name = 'revocation'
  hits = 0
  misses = 0
  readonly #store: RevocationStore
  readonly #byDid = boundedMap<string, Known>(200_000)
  readonly #didReads = new SingleFlight<Known>()
  #servers: Set<string> | undefined
  readonly #serverReads = new SingleFlight<Set<string>>()

  constructor(store: RevocationStore) {
    this.#store = store
  }

  get size(): number {
    return this.#byDid.size
  }

  /** Whether it is known, without asking the store, that nothing stands against this caller. */
  isClear(auth: Auth): boolean {
    const servers = this.#servers
    if (!servers || this.#byDid.get(auth.did) !== NONE) return false
    this.hits++
    return blockedServerOf(auth, servers) === undefined
  }

  /** Throws if the token is revoked or blocked. Returns when the account was reported inactive. */
  async check(auth: Auth): Promise<number | undefined> {
    const [servers, rows] = await Promise.all([this.#blockedServers(), this.#of(auth.did)])
    const server = blockedServerOf(auth, servers)
    if (server || rows.some(({ kind }) => kind === 'block')) throw new Refusal('blocked', server)
    for (const { id, kind, revokedAt } of rows) {
      if (kind === 'token' && id === auth.token.id) throw new Refusal('revoked')
      // `iat` counts whole seconds, so the whole second of the revocation is covered.
      if (kind === 'all' && Math.floor(auth.issuedAt) * 1000 <= revokedAt) {
        throw revokedWithAll(auth, revokedAt)
      }
    }
    return rows.find(({ kind }) => kind === 'inactive')?.revokedAt
  }

  async revokeToken({ did, token, expiresAt }: Auth): Promise<void> {
    if (!token?.id) throw new TypeError('revokeToken takes a caller, such as request.auth')
    const until = revokedUntil(expiresAt)
    if (!(await this.#store.addToken(did, token.id, until, MAX_TOKENS_PER_CALLER))) {
      throw new XrpcError(
        400,
        'TooManyRevocations',
        `${MAX_TOKENS_PER_CALLER} of your unexpired tokens are revoked already; send {"all": true}`,
      )
    }
    this.forget(did)
  }

  async revokeAll({ did, issuedAt = 0 }: Pick<Auth, 'did'> & Partial<Auth>) {
    if (!isDid(did)) throw new TypeError('revokeAll takes a caller, or { did }')
    const now = Date.now()
    // An issuer whose clock runs fast dates the caller's tokens after our now.
    const { revokedAt } = await this.#store.addAll(did, Math.max(now, Math.floor(issuedAt) * 1000))
    this.forget(did)
    // Answering in the next second lets a later token pass, if its issuer's clock is not slow.
    await sleep(Math.max(0, 1001 - (now % 1000) - (Date.now() - now)))
    return { undatedRefusedUntil: undatedRefusedUntil(revokedAt).toISOString() }
  }

  forget(did?: string): void {
    this.#didReads.forget(did)
    if (did !== undefined) this.#byDid.delete(did)
    else {
      this.#byDid.clear()
      this.#serverReads.forget()
      this.#servers = undefined
    }
  }

  #blockedServers(): Set<string> | Promise<Set<string>> {
    if (this.#servers) return this.#servers
    return this.#serverReads.run('', async (isCurrent) => {
      const urls = await this.#store.blockedServers()
      const servers = new Set(urls.map((url) => blockNames(url).at(-1) as string))
      if (isCurrent()) this.#servers = servers
      return servers
    })
  }

  #of(did: string): Known | Promise<Known> {
    const known = this.#byDid.get(did)
    this[known ? 'hits' : 'misses']++
    if (known) return known
    return this.#didReads.run(did, async (isCurrent) => {
      const rows = await this.#store.of(did)
      if (isCurrent()) this.#byDid.set(did, rows.length === 0 ? NONE : rows)
      return rows
    })
  }
}

function blockedServerOf(
  { issuer, pds, otherPds }: Auth,
  blocked: Set<string>,
): string | undefined {
  if (blocked.size === 0) return undefined
  return [issuer, pds, otherPds].find(
    (url) => url && blockNames(url).some((name) => blocked.has(name)),
  )
}

/** A service token with no `iat` may be as old as the longest lifetime allows. */
function undatedRefusedUntil(revokedAt: number): Date {
  return new Date((Math.floor(revokedAt / 1000) + 1 + MAX_UNDATED_LIFETIME) * 1000)
}

function revokedWithAll({ kind, token }: Auth, revokedAt: number): Refusal {
  if (kind !== 'service' || token.claims.iat !== undefined) return new Refusal('revoked')
  const until = undatedRefusedUntil(revokedAt)
  const detail = `a token with no iat may be refused until ${until.toISOString()}`
  const wait = Math.max(1, Math.ceil((until.getTime() - Date.now()) / 1000))
  return new Refusal('revoked', detail, { 'retry-after': wait })
}

/** When a revoked token's row may go: once no replica, even a slow one, would accept it. */
export function revokedUntil(expiresAt: number | undefined): number | null {
  return expiresAt === undefined ? null : Math.ceil(Math.max(expiresAt, 0)) + LEEWAY.expiry + 60
}
