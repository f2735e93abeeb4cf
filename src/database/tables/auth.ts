import type { Generated } from 'kysely'

/** The tables of the guard's store. Times are in epoch milliseconds, unless a comment says otherwise. */
export interface AuthTables {
  /** The single-use tokens and DPoP proofs that have been used. `expires_at` is in epoch seconds. */
  replay_marks: { key: string; expires_at: number }
  /** Revoked tokens, revocations of all of a DID's tokens, and blocks. */
  revocations: {
    id: string
    /** The DID or the server URL that the row applies to. */
    subject: string
    kind: 'token' | 'all' | 'block'
    revoked_at: number
    /** When the row may be deleted, in epoch seconds, or null for never. */
    expires_at: number | null
  }
  /** The accounts that the network reports as not active. */
  inactive_accounts: { did: string; status: string; since: number }
  /** The DIDs that have signed in lately. */
  callers: {
    did: string
    /** The parts of the DID document that are used, as JSON. It is null if they must be fetched. */
    document: string | null
    fetched_at: number
    /** When the document last changed, or 0 if it never has. */
    changed_at: number
    /** When this row was last written for an authenticated caller. */
    seen_at: number
    /** A count of the writes of `document`, by which a save detects a write during its fetch. */
    version: Generated<number>
    /** The `since` of the event stream that ran during the fetch, 0 if none did, or null if unknown. */
    stream_since: number | null
  }
  /** The log that tells each process which DIDs to drop from its caches. A null `did` means all. */
  identity_changes: { seq: number; did: string | null; at: number }
}
