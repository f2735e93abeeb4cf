/** How each engine spells a column of bytes, a bytewise order and a table stored by its key. */
type Spelling = Record<'bytes' | 'bytewise' | 'keyed', string>

export const newTables = ({ bytes, bytewise, keyed }: Spelling) => [
  `create table deleted_communities (
      did text not null primary key,
      handle text not null unique,
      name_key text not null unique,
      deleted_at bigint not null
    )`,
  'create table takedowns (did text not null primary key, taken_down_at bigint not null)',
  'create table change_counter (id smallint not null primary key, version bigint not null)',
  'insert into change_counter values (1, 0)',
  `create table subscription_records (
      subscriber text not null,
      rkey text ${bytewise} not null,
      subject text not null,
      cid text not null,
      content_visibility smallint not null,
      created_at text not null,
      written_at bigint not null,
      primary key (subscriber, rkey)
    ) ${keyed}`,
  'create index subscription_records_subject on subscription_records (subject, subscriber)',
  `create table image_copies (
      community_id bigint not null references communities (id) on delete cascade,
      cid text not null,
      weight integer not null,
      kept_at bigint not null,
      mime_type text not null,
      bytes ${bytes} not null,
      primary key (community_id, cid)
    )`,
  'create index image_copies_age on image_copies (kept_at, weight)',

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
