/**
 * Which process is responsible for a resync, which reads an account's records again from its PDS.
 * The value `stream` means the running server. The value `listed` means the `backfill` command when
 * it reads every account that a relay or PDS lists. The value `named` means the `backfill` command
 * when it is given specific DIDs.
 */
export type ResyncOwner = 'stream' | 'listed' | 'named'

/**
 * The tables of the indexer, which copies records from the network's event stream into the
 * database. Times are in epoch milliseconds. The `due_at` columns are measured by a clock that the
 * indexer keeps itself, and which may differ from the system clock.
 */
export interface IndexerTables {
  /**
   * A table with one row. Only one process at a time may read the event stream. The row says which
   * process (`holder`) has that right, and the position in the stream that it has reached.
   */
  stream_state: {
    id: number
    holder: string
    /**
     * When the lock expires that lets one process read the network's event stream. The process that
     * holds the lock keeps renewing it, which changes this value each time. The value is 0 once the
     * process has released the lock.
     */
    held_until: number
    /**
     * A hash of the URL of the server that sends the event stream. It is stored because a saved
     * position in the stream is valid only on that server.
     */
    source: string | null
    position: number
    position_at: number
    /**
     * The process that reads the event stream schedules its work by a clock of its own, which may
     * differ from the system clock. This is that clock's time when the row was last written. The
     * next process to read the stream starts its clock from this value.
     */
    clock: number
  }
  /**
   * The accounts whose records this server has copied into its database, and how up to date the
   * copy of each account is.
   */
  followed_accounts: {
    did: string
    /**
     * The repository revision of the last change that was applied to the database. It is empty if
     * only the account's community profile was read, and not its other records.
     */
    rev: string
    /** When the account's community profile was last checked, or null if it has no such profile. */
    profile_checked_at: number | null
    /**
     * The revision of the account's last commit seen on the firehose, even if that commit changed
     * only collections that this server ignores. The commit has not been verified.
     */
    seen_rev: string | null
    /**
     * The repository's revision when the account's records were last read directly from its PDS.
     */
    resynced_rev: string | null
    /**
     * Roughly when the account was last read directly from its PDS. Each new value is higher than
     * every other value in this column, so a process can find the rows added since it last looked.
     */
    resynced_at: number | null
  }
  /** The queue of accounts whose records must be read directly from their PDS. */
  rereads: {
    owner: ResyncOwner
    did: string
    due_at: number
    attempts: number
    /**
     * A number that changes each time the account is queued again. If it changes while the account
     * is being read, the result of that read is out of date.
     */
    version: number
    /**
     * Why the account is queued to be read from its PDS. If a user subscribed to the account as a
     * community, this is a hash of that user's DID, and only the community's profile is read. If
     * the value is empty, all of the account's records are read.
     */
    cause: string
    /** The host of the account's PDS, or empty if that is not known yet. */
    host: string
  }
  /**
   * The state of each crawl, which pages through the list of repositories on a relay or PDS. The
   * `due_at` column is when the crawl may start. The `stage` and `cursor` columns say how far it
   * has come.
   */
  repo_listings: {
    owner: ResyncOwner
    source: string
    stage: string
    cursor: string
    due_at: number
  }
  /**
   * For each inactive account, when to check next whether it is active again, and how many such
   * checks have been made.
   */
  inactive_checks: { did: string; due_at: number; attempts: number }
  /** The host of each account's PDS, as last seen. It is empty for an account that has no PDS. */
  account_hosts: { did: string; host: string }
  /**
   * The PDS hosts that the operator has blocked. The rows are derived from the blocks in the
   * `revocations` table.
   */
  blocked_hosts: { host: string }
}
