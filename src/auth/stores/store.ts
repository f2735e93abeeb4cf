// The interface between the guard and whatever keeps its replay records and revocations.
import { storeUnavailable, XrpcError } from '../../lib/errors.js'
import type { IdentityStore, StreamHealth } from '../identity/identity-store.js'

/**
 * What the guard needs to have stored. Use `memoryStore` or `redisStore`, or implement this over
 * your own database. If a method throws, the caller gets a 503.
 */
export interface AuthStore {
  /** Remembers which single-use tokens and DPoP proofs have been used. */
  replays: ReplayStore
  /** Holds sign-outs and blocks. */
  revocations: RevocationStore
  /** The secret from which DPoP nonces are made. Every process must have the same one. */
  nonceSecret: string
  /** Reports what has changed since an earlier answer's `cursor`. It is called up to twice a second. */
  changes(cursor: number | undefined): Promise<Changes>
  /** Shares callers' DID documents. Without it, each process fetches them for itself. */
  identities?: IdentityStore
  /** Deletes what has expired. It is called every hour. */
  dropExpired?(): void | Promise<void>
}

/** Tells a process which of its cached entries are out of date. */
export interface Changes {
  /** A number that changes whenever a revocation, an account's status or a DID document does. */
  cursor: number
  /** The DIDs that the changes concern. Without it, a new cursor drops the entries of every DID. */
  dids?: string[]
  /** Says that an event stream reports changes to identities, so that documents may be kept longer. */
  stream?: StreamHealth
  /** Replaces `AuthStore.nonceSecret`, for a store that must first read the shared secret. */
  nonceSecret?: string
}

/** A replay record: it says that a single-use token or DPoP proof has been used. */
export interface ReplayMark {
  /** A hash that identifies the token or proof. */
  key: string
  /** When the record may be deleted, in epoch seconds. */
  expiresAt: number
}

/** The part of a store that keeps replay records. */
export interface ReplayStore {
  /** Stores the record durably, and resolves to true only if its key was not there before. */
  claim(mark: ReplayMark): Promise<boolean>
  /**
   * How many unexpired records one DID may add through one process. Beyond that, the guard answers
   * that DID with 429. The default is 50,000.
   */
  readonly maxPerDid?: number
}

/** One stored reason to refuse a DID's tokens. */
export interface Revocation {
  /** Identifies the entry. For a revoked token, it is that token's `id`. */
  id: string
  /**
   * `token` refuses one token, and `all` every token issued until `revokedAt`. `block` refuses the
   * DID altogether. `inactive` records an account event which said that the account is not active.
   */
  kind: 'token' | 'all' | 'block' | 'inactive'
  /** When the entry took effect, in epoch milliseconds. */
  revokedAt: number
}

/** The part of a store that keeps sign-outs and blocks. */
export interface RevocationStore {
  /** Returns a DID's entries. It may include those of tokens that have expired. */
  of(did: string): Promise<Revocation[]>
  /** Returns the URLs of the blocked issuers and PDSes. The guard normalises them. */
  blockedServers(): Promise<string[]>
  /**
   * Revokes one token. The entry may be deleted after `expiresAt`, in epoch seconds, or never if
   * that is null. Resolves to undefined, and adds nothing, if the DID already has `limit` revoked
   * tokens that have not expired.
   */
  addToken(
    did: string,
    tokenId: string,
    expiresAt: number | null,
    limit: number,
  ): Promise<Revocation | undefined>
  /**
   * Revokes every token issued to the DID until `at`, in epoch milliseconds. If a later time is
   * stored already, that one must stay.
   */
  addAll(did: string, at: number): Promise<Revocation>
}

/** Calls a store, and turns whatever it throws into a 503, unless that is already a response. */
export async function callStore<T>(call: () => T | Promise<T>): Promise<T> {
  try {
    return await call()
  } catch (error) {
    throw error instanceof XrpcError ? error : storeUnavailable(error)
  }
}

/** Wraps an identity store, so that whatever one of its methods throws becomes a 503. */
export function withStoreErrors(store: IdentityStore): IdentityStore {
  return {
    read: (...args) => callStore(() => store.read(...args)),
    save: (...args) => callStore(() => store.save(...args)),
    expire: (...args) => callStore(() => store.expire(...args)),
    reactivate: (...args) => callStore(() => store.reactivate(...args)),
  }
}
