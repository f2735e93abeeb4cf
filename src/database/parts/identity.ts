/** Times are in epoch milliseconds. */
export interface Tables {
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

/** Each table's primary key. */
export const KEYS = { inactive_accounts: ['did'], callers: ['did'], identity_changes: ['seq'] }

/** This feature's share of the migration to format 2. */
export function statements(_dialect: 'sqlite' | 'postgres'): string[] {
  return [
    'create table inactive_accounts (did text not null primary key, status text not null, since bigint not null)',
    `create table callers (
      did text not null primary key,
      document text,
      fetched_at bigint not null,
      changed_at bigint not null default 0,
      seen_at bigint not null
    )`,
    'create index callers_seen on callers (seen_at)',
    'create table identity_changes (seq bigint not null primary key, did text, at bigint not null)',
  ]
}
