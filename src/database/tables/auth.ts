import type { Generated } from 'kysely'

/**
 * The tables that authentication uses. Times are in epoch milliseconds, unless a comment says
 * otherwise.
 */
export interface AuthTables {
  /**
   * The single-use tokens and DPoP proofs that have been used. `expires_at` is in epoch seconds.
   */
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
  inactive_accounts: {
    did: string
    status: string
    since: number
    /**
     * 1 if the server knows of this account only because someone's subscription named it. When such
     * an account becomes active again, its profile is read, but its own subscriptions are not.
     */
    profile_only: Generated<number>
  }
  /** The DIDs that have authenticated recently, each with its cached DID document. */
  callers: {
    did: string
    /**
     * The parts of the DID document that authentication needs, as JSON. It is null if the document
     * must be fetched at its next use.
     */
    document: string | null
    fetched_at: number
    /** When the document last changed, or 0 if it never has. */
    changed_at: number
    /**
     * When this row was last saved after a request from this DID. Rows that have not been saved for
     * a day are deleted.
     */
    seen_at: number
    /**
     * A number that increases with each write of `document`. A process reads it before fetching the
     * document, and can then tell whether another process wrote the row during the fetch.
     */
    version: Generated<number>
    /**
     * Whether the server was receiving the network's event stream, which announces changes to DID
     * documents, when `document` was fetched. If so, this is the time since which the stream had
     * run without a gap. It is 0 if no stream was running, and null if that is unknown.
     */
    stream_since: number | null
  }
  /** The log that tells each process which DIDs to drop from its caches. A null `did` means all. */
  identity_changes: { seq: number; did: string | null; at: number }
}
