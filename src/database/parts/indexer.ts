/** Who asked for a re-read: the server, `backfill` with no arguments, or `backfill <did>`. */
export type RereadOwner = 'stream' | 'listed' | 'named'

/** Times are in epoch milliseconds. */
export interface Tables {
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
  }
  /** The repositories that must be read again from their PDS. */
  rereads: {
    owner: RereadOwner
    did: string
    due_at: number
    attempts: number
    /** Changes with each request, which makes a read that is under way out of date. */
    version: number
  }
  /** How far a walk over many repositories has come. */
  repo_listings: { owner: RereadOwner; source: string; stage: string; cursor: string }
}

/** Each table's primary key. */
export const KEYS = {
  stream_state: ['id'],
  followed_accounts: ['did'],
  rereads: ['did', 'owner'],
  repo_listings: ['owner'],
}

/** This feature's share of the migration to format 2. */
export function statements(dialect: 'sqlite' | 'postgres'): string[] {
  const keyed = dialect === 'sqlite' ? 'without rowid' : ''
  return [
    `create table stream_state (
      id smallint not null primary key,
      holder text not null,
      held_until bigint not null,
      source text,
      position bigint not null,
      position_at bigint not null
    )`,
    `create table followed_accounts (
      did text not null primary key,
      rev text not null,
      profile_checked_at bigint
    ) ${keyed}`,
    `create index followed_accounts_profiles on followed_accounts (profile_checked_at)
      where profile_checked_at is not null`,
    `create table rereads (
      did text not null,
      owner text not null,
      due_at bigint not null,
      attempts integer not null,
      version bigint not null,
      primary key (did, owner)
    ) ${keyed}`,
    'create index rereads_due on rereads (owner, due_at)',
    `create table repo_listings (
      owner text not null primary key,
      source text not null,
      stage text not null,
      cursor text not null
    )`,
  ]
}
