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
   * Reports what has changed in the store since an earlier call. The argument is the cursor that
   * the earlier call returned. Each process calls this method up to twice a second.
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
   * The DIDs whose stored data has changed since the previous poll. If the store reports a change
   * without this list, the process drops what it has cached about every DID.
   */
  dids?: string[]
  /**
   * The health of the firehose connection that reports changes to DID documents, if there is such a
   * connection. While it is healthy, DID documents can be cached for longer.
   */
  stream?: StreamHealth
  /**
   * The secret from which every process makes DPoP nonces. If present, it replaces the secret that
   * the store had at start-up. It is for a store that learns the shared secret only by reading its
   * database.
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
   * How many unexpired records of used tokens and DPoP proofs one DID may add through one process.
   * Beyond that, the DID's requests that would add a record get a 429. The default is 50,000.
   */
  readonly maxPerDid?: number
}

/** One stored reason to refuse a DID's tokens. */
export interface Revocation {
  /** The id of this revocation. If a single token is revoked, this is that token's id. */
  id: string
  /**
   * What is refused. The value `'token'` refuses one token. The value `'all'` refuses every token
   * that was issued up to the time of this revocation. The value `'block'` refuses the DID
   * altogether. The value `'inactive'` records that a firehose event reported the account as not
   * active.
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
   * Revokes one token. The revocation may be deleted after the `expiresAt` time, in epoch seconds,
   * or never if that is null. The `limit` parameter is the most unexpired revoked tokens that one
   * DID may have. If the DID already has that many, this adds nothing and resolves to undefined.
   */
  addToken(
    did: string,
    tokenId: string,
    expiresAt: number | null,
    limit: number,
  ): Promise<Revocation | undefined>
  /**
   * Revokes every token that was issued to the DID up to the given time, in epoch milliseconds. If
   * an earlier call stored a later time for this DID, the store must keep that later time.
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
