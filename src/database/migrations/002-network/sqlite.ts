const CHILDREN = ['community_categories', 'community_images', 'subscriptions']

export const bytes = 'blob'
export const bytewise = ''
export const keyed = 'without rowid'

export const createdAt = `cast(round(unixepoch(record ->> 'createdAt', 'subsec') * 1000) as integer) * 1000`

const forgetWords = `insert into community_search (community_search, rowid, search_text)
  values ('delete', old.id, old.search_text);`
const addWords =
  'insert into community_search (rowid, search_text) values (new.id, new.search_text);'

/** Ids are never reused, which takes a new table. */
export const removal = [
  'pragma defer_foreign_keys = on',
  // Left by rows that were deleted in the sqlite3 shell, where foreign keys are off.
  ...CHILDREN.map(
    (table) => `delete from ${table} where community_id not in (select id from communities)`,
  ),
  'create table communities_before as select * from communities',
  'drop table communities',
  `create table communities (
    id integer primary key autoincrement,
    did text not null unique,
    handle text not null unique,
    name_key text not null unique,
    created_by text not null,
    on_pds smallint not null,
    cid text not null,
    revision integer not null,
    visibility text not null,
    language text,
    subscriber_count integer not null,
    active_at bigint not null,
    record text not null,
    search_text text not null
  )`,
  'insert into communities select * from communities_before',
  'drop table communities_before',
  'create index communities_popular on communities (visibility, subscriber_count, active_at, id)',
  'create index communities_new on communities (visibility, id)',
  'create index communities_alphabetical on communities (visibility, name_key)',
  'create index communities_active on communities (visibility, active_at, id)',
  'create index communities_creator on communities (created_by, visibility)',
  "insert into community_search (community_search) values ('rebuild')",
  `create trigger community_search_insert after insert on communities begin ${addWords} end`,
  `create trigger community_search_update after update of search_text on communities begin
    ${forgetWords} ${addWords}
  end`,
]

const counts = (row: string) =>
  `id = ${row}.community_id and ${row}.active = 1
    and not exists (select 1 from inactive_accounts where did = ${row}.subscriber)`
const countIn = `update communities
  set subscriber_count = subscriber_count + 1, active_at = max(active_at, new.active_at)
  where ${counts('new')};`
const countOut = `update communities set subscriber_count = subscriber_count - 1 where ${counts('old')};`
const countAccount = (row: string, sign: string) =>
  `update communities set subscriber_count = subscriber_count ${sign} 1 where id in (
    select community_id from subscriptions where subscriber = ${row}.did and active = 1
  );`

export const triggers = [
  // Not left to foreign keys, so that it holds in the sqlite3 shell too.
  `create trigger community_removed after delete on communities begin
    ${forgetWords}
    ${[...CHILDREN, 'image_copies'].map((table) => `delete from ${table} where community_id = old.id;`).join(' ')}
  end`,
  `create trigger subscription_added after insert on subscriptions begin ${countIn} end`,
  `create trigger subscription_changed after update on subscriptions begin ${countOut} ${countIn} end`,
  `create trigger subscription_removed after delete on subscriptions begin ${countOut} end`,
  `create trigger account_closed after insert on inactive_accounts begin ${countAccount('new', '-')} end`,
  `create trigger account_opened after delete on inactive_accounts begin ${countAccount('old', '+')} end`,
  ...['communities', 'subscriptions', 'takedowns', 'inactive_accounts'].flatMap((table) =>
    ['insert', 'update', 'delete'].map(
      (event) => `create trigger ${table}_${event}_counted after ${event} on ${table} begin
        update change_counter set version = version + 1;
      end`,
    ),
  ),
]
