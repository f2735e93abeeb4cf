/** Who does a resync: the server, `backfill` with no DIDs, or `backfill` with DIDs. */
export type ResyncOwner = 'stream' | 'listed' | 'named'

/** The indexer's tables. Times are epoch milliseconds, and due times are on the indexer's clock. */
export interface IndexerTables {
  /** One row, which says which process follows the stream and how far it has come. */
  stream_state: {
    id: number
    holder: string
    /** It changes at each renewal of the lease, and is 0 once the lease is released. */
    held_until: number
    /** A hash of the source's URL, because a position means nothing at another source. */
    source: string | null
    position: number
    position_at: number
    /** The time on the holder's clock at the last renewal. The next holder goes on from it. */
    clock: number
  }
  /** The accounts whose records have been read. */
  followed_accounts: {
    did: string
    /**
     * The revision of the last change that was applied. It is empty if only the profile was read.
     */
    rev: string
    /** When the account's profile was last checked. Null if it has none. */
    profile_checked_at: number | null
    /**
     * The revision of the last commit seen on a firehose, in any collection. It is not verified.
     */
    seen_rev: string | null
    /** The revision that the account's last resync found. */
    resynced_rev: string | null
    /** Roughly when the account was last read. It grows with every read of any account. */
    resynced_at: number | null
  }
  /** The resync queue, which holds the accounts that must be read from their PDS. */
  rereads: {
    owner: ResyncOwner
    did: string
    due_at: number
    attempts: number
    /** It changes with each request, which makes a read that is under way out of date. */
    version: number
    /** Empty to read all the account's records. Otherwise it names who wants only the profile. */
    cause: string
    /** The host of the account's PDS, or empty if that is not known yet. */
    host: string
  }
  /** When a crawl may start, and how far it has come. */
  repo_listings: {
    owner: ResyncOwner
    source: string
    stage: string
    cursor: string
    due_at: number
  }
  /** When each inactive account is next checked, and how often it has been. */
  inactive_checks: { did: string; due_at: number; attempts: number }
  /** The host of each account's PDS, as last seen. It is empty for an account that has no PDS. */
  account_hosts: { did: string; host: string }
  /** The hosts that the operator has blocked. It is derived from `revocations`. */
  blocked_hosts: { host: string }
}
