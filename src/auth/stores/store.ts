import { SingleFlight } from '../../lib/cache/single-flight.js'
import {
  type IdentityStore,
  MAX_STALENESS_MS,
  type StreamHealth,
} from '../identity/caller-resolver.js'

/** What auth needs stored. A method that cannot answer throws, and the caller gets 503. */
export interface AuthStore {
  replays: ReplayStore
  revocations: RevocationStore
  /** Keys the DPoP nonces, so processes that share a store must share it. */
  nonceSecret: string
  /** What has changed since an earlier answer's `cursor`. Asked up to twice a second. */
  changes(cursor: number | undefined): Promise<Changes>
  /** Without it, each process fetches DID documents for itself. */
  identities?: IdentityStore
  /** Called every hour. */
  dropExpired?(): void | Promise<void>
}

export interface Changes {
  /** Differs after every change to a revocation, an account's status or a stored document. */
  cursor: number
  /** Whose they were. If it is left out, a new cursor empties the caches. */
  dids?: string[]
  stream?: StreamHealth
  /** Replaces the store's own, where that must first be read from the store. */
  nonceSecret?: string
}

/** Says that a single-use token or proof has been presented. */
export interface ReplayMark {
  key: string
  /** Epoch seconds. */
  expiresAt: number
}

export interface ReplayStore {
  /** True for the first claim only, once that is durable. */
  claim(mark: ReplayMark): Promise<boolean>
}

export interface Revocation {
  /** For one token, the `Jwt`'s `id`. */
  id: string
  /** `inactive` is the network's report that the account is not active. */
  kind: 'token' | 'all' | 'block' | 'inactive'
  /** Epoch milliseconds. */
  revokedAt: number
}

export interface RevocationStore {
  of(did: string): Promise<Revocation[]>
  /** The URLs of the blocked issuers and PDSes, in any spelling. */
  blockedServers(): Promise<string[]>
  /**
   * `expiresAt` is when it may be forgotten, in epoch seconds, or null for never. Adds nothing
   * if `limit` unexpired tokens of this DID are revoked already.
   */
  addToken(
    did: string,
    tokenId: string,
    expiresAt: number | null,
    limit: number,
  ): Promise<Revocation | undefined>
  /** Every token issued to this DID until then, in epoch milliseconds. It never moves back. */
  addAll(did: string, at: number): Promise<Revocation>
}

/**
 * Keeps this process's caches in step with the store. It polls only while requests come.
 * `onPoll` gets no `dids` if anything may have changed.
 */
export function watchStore(store: AuthStore, onPoll: (changes: Changes) => void) {
  const polls = new SingleFlight<void>()
  let cursor: number | undefined
  let polledAt = Number.NEGATIVE_INFINITY

  async function poll(): Promise<void> {
    const startedAt = performance.now()
    const changes = await store.changes(cursor)
    onPoll(changes.cursor === cursor ? { ...changes, dids: [] } : changes)
    cursor = changes.cursor
    polledAt = startedAt
  }

  return {
    hasPolled: () => cursor !== undefined,
    /** Whether the latest poll is too old to answer from. */
    isBehind: () => performance.now() - polledAt > MAX_STALENESS_MS,
    async catchUp(): Promise<void> {
      const arrivedAt = performance.now()
      // A poll that is under way may itself have begun too long ago.
      while (arrivedAt - polledAt > MAX_STALENESS_MS) await polls.run('', poll)
    },
  }
}
