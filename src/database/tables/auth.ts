/** Times are in epoch milliseconds, unless a table says otherwise. */
export interface AuthTables {
  /** `expires_at` is in epoch seconds here and in `revocations`. */
  replay_marks: { key: string; expires_at: number }
  revocations: {
    id: string
    /** A DID or an issuer URL. */
    subject: string
    kind: 'token' | 'all' | 'block'
    /** Epoch milliseconds. */
    revoked_at: number
    expires_at: number | null
  }
  /** Accounts that the network reports as not active. */
  inactive_accounts: { did: string; status: string; since: number }
  /** The DIDs that have signed in lately. */
  callers: {
    did: string
    /** The parts of the DID document that are used, as JSON. Null if it must be fetched. */
    document: string | null
    fetched_at: number
    /** When the document last changed, or 0. */
    changed_at: number
    /** When this row was last written for a proven caller. */
    seen_at: number
  }
  /** Tells each process which DIDs to drop from its caches. A null `did` means all. */
  identity_changes: { seq: number; did: string | null; at: number }
}
