import type { IdentityStore, StreamHealth } from '../identity/store.js'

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
  dropExpired?(): void
}

export interface Changes {
  /** Differs after every change to a revocation, an account's status or a stored document. */
  cursor: number
  /** Whose they were. If it is left out, a new cursor empties the caches. */
  dids?: string[]
  stream?: StreamHealth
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
  /** For one token, its `tokenId`. */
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
