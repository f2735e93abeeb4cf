/** Who asked for a resync: the server, `backfill` with no arguments, or `backfill <did>`. */
export type ResyncOwner = 'stream' | 'listed' | 'named'

/** Times are in epoch milliseconds. */
export interface IndexerTables {
  /** One row: which process follows the stream, and how far it has come. */
  stream_state: {
    id: number
    holder: string
    held_until: number
    /** A hash of the source's URL. Positions mean nothing at another source. */
    source: string | null
    position: number
    position_at: number
  }
  /** The accounts whose records have been read. */
  followed_accounts: {
    did: string
    /** The repository revision of the last change that was applied. */
    rev: string
    /** When its profile was last checked. Null if it has none. */
    profile_checked_at: number | null
    /** The last commit seen on a firehose, in any collection. It is not verified. */
    seen_rev: string | null
    /** The revision that its last resync found, and when. */
    resynced_rev: string | null
    resynced_at: number | null
  }
  /** The resync queue: the accounts that must be read again from their PDS. */
  rereads: {
    owner: ResyncOwner
    did: string
    due_at: number
    attempts: number
    /** Changes with each request, which makes a read that is under way out of date. */
    version: number
  }
  /** When a crawl may start, and how far it has come. */
  repo_listings: {
    owner: ResyncOwner
    source: string
    stage: string
    cursor: string
    due_at: number
  }
  /** When each inactive account is next asked about. */
  inactive_checks: { did: string; due_at: number; attempts: number }
}
