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
     * 1 if the server knows of this account only because a user subscribed to it as a community.
     * When such an account becomes active again, the server fetches only its community profile from
     * its PDS, and does not fetch its subscription records.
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
    /** When the DID document last changed, or 0 if it has never changed. */
    changed_at: number
    /**
     * When this row was last saved after a request from this DID. Rows that have not been saved for
     * a day are deleted.
     */
    seen_at: number
    /**
     * A number that increases each time this row's DID document is written. A process reads it
     * before fetching the document, and can then tell whether another process wrote the row during
     * the fetch.
     */
    version: Generated<number>
    /**
     * When this row's DID document was fetched, the server was receiving the network's event stream.
     * This is the time at which that unbroken run of events began. The stream announces changes to
     * DID documents, so a gap could hide a change. The value is 0 if no stream was being received,
     * and null if the stream's state was unknown.
     */
    stream_since: number | null
  }
  /** The log that tells each process which DIDs to drop from its caches. A null `did` means all. */
  identity_changes: { seq: number; did: string | null; at: number }
}
