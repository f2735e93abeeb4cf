// The interface between coves-auth and the storage for its used tokens and revocations.
import { storeUnavailable, XrpcError } from '../../lib/errors.js'
import type { IdentityStore, StreamHealth } from '../identity/identity-store.js'

/**
 * The storage in which coves-auth keeps used tokens and revocations. Use `memoryStore` or
 * `redisStore`, or implement this over your own database. If a method throws while a request is
 * being checked, that request gets a 503.
 */
export interface AuthStore {
  /** The record of which single-use tokens and DPoP proofs have been used. */
  replays: ReplayStore
  /** The revoked tokens, and the DIDs and servers that the operator has blocked. */
  revocations: RevocationStore
  /** The secret from which DPoP nonces are made. Every process must have the same one. */
  nonceSecret: string
  /**
   * Reports what has changed in the store since the earlier call that returned `cursor`. Each
   * process calls it up to twice a second.
   */
  changes(cursor: number | undefined): Promise<Changes>
  /** Shared storage for callers' DID documents. Without it, each process fetches its own. */
  identities?: IdentityStore
  /** Deletes what has expired. It is called every hour. */
  dropExpired?(): void | Promise<void>
}

/** The result of polling the store, which tells a process which cached entries are out of date. */
export interface Changes {
  /** A number that changes whenever a revocation, an account's status or a DID document does. */
  cursor: number
  /**
   * The DIDs that have changed. If absent, a new `cursor` drops the cached entries of every DID.
   */
  dids?: string[]
  /**
   * Present if a running firehose stream reports changes to DID documents, which lets them be
   * cached for longer.
   */
  stream?: StreamHealth
  /**
   * The shared secret for DPoP nonces, which replaces `AuthStore.nonceSecret`. It is for a store
   * that learns the secret only by reading its database.
   */
  nonceSecret?: string
}

/** A replay record: it says that a single-use token or DPoP proof has been used. */
export interface ReplayMark {
  /** A hash that identifies the token or proof. */
  key: string
  /** When the record may be deleted, in epoch seconds. */
  expiresAt: number
}

/** The part of a store that records which single-use tokens and DPoP proofs have been used. */
export interface ReplayStore {
  /** Stores the record durably, and resolves to true only if its key was not there before. */
  claim(mark: ReplayMark): Promise<boolean>
  /**
   * How many unexpired records one DID may add through one process. Beyond that, the DID's requests
   * that would add a record get a 429. The default is 50,000.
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

/** The part of a store that keeps revoked tokens, and the DIDs and servers that are blocked. */
export interface RevocationStore {
  /** Returns a DID's revocations. The list may include those of tokens that have since expired. */
  of(did: string): Promise<Revocation[]>
  /** Returns the URLs of the blocked OAuth issuers and PDSes. They need not be normalised. */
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
   * Revokes every token issued to the DID until `at`, in epoch milliseconds. If an earlier call
   * stored a later time for this DID, the store must keep that later time.
   */
  addAll(did: string, at: number): Promise<Revocation>
}

/**
 * Runs a call to the store, and turns any error into a 503. An `XrpcError` is passed on unchanged,
 * because it already describes an HTTP response.
 */
export async function callStoreMappingErrorsTo503<T>(call: () => T | Promise<T>): Promise<T> {
  try {
    return await call()
  } catch (error) {
    throw error instanceof XrpcError ? error : storeUnavailable(error)
  }
}

/** Wraps an identity store, so that whatever one of its methods throws becomes a 503. */
export function wrapStoreErrorsAs503(store: IdentityStore): IdentityStore {
  return {
    read: (...args) => callStoreMappingErrorsTo503(() => store.read(...args)),
    save: (...args) => callStoreMappingErrorsTo503(() => store.save(...args)),
    expire: (...args) => callStoreMappingErrorsTo503(() => store.expire(...args)),
    reactivate: (...args) => callStoreMappingErrorsTo503(() => store.reactivate(...args)),
  }
}
