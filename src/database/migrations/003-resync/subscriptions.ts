import type { Dialect } from '../../database.js'

// A stranger's subscription to a private community is stored, and counted apart in `waiting_count`.
// Opening the community then moves one number, and touches no subscription. Triggers do all the
// counting, so it is right whichever release writes.

const isActive = (subscriber: string) =>
  `not exists (select 1 from inactive_accounts where inactive_accounts.did = ${subscriber})`

/** Counts one subscription in or out. */
const move = (row: string, sign: string) => `
  subscriber_count = subscriber_count ${sign} case when ${row}.waits_for > openings then 0 else 1 end,
  waiting_count = waiting_count ${sign} case when ${row}.waits_for > openings then 1 else 0 end`

const moveAccount = (did: string, sign: string) => `update communities set ${move('s', sign)}
  from subscriptions as s where s.community_id = id and s.subscriber = ${did} and s.active = 1;`

const OPEN = `update communities
  set subscriber_count = subscriber_count + waiting_count, waiting_count = 0, openings = openings + 1
  where id = new.id;`
const IS_OPENED = "(old.visibility = 'private' and new.visibility != 'private')"

/**
 * Release 0.2.0 stores only the records of those who wait. This adds their subscriptions: in the
 * upgrade, and afterwards by a trigger on each record, since a replica of that release may write it.
 */
function addWaiting(row?: 'new'): string {
  const records = row
    ? `(select ${RECORD.map((column) => `new.${column} as ${column}`).join()})`
    : 'subscription_records'
  return `insert into subscriptions (subscriber, community_id, rkey, cid, content_visibility,
      created_at, active, publication, active_at, waits_for)
    select subscriber, id, rkey, cid, content_visibility, created_at, 1, 'done', written_at, openings + 1
    from (
      select r.*, c.id, c.openings,
        row_number() over (partition by r.subscriber, c.id order by r.rkey) as place
      from ${records} as r join communities as c on c.did = r.subject
      where c.visibility = 'private' and c.created_by != r.subscriber and (
        select 1 from subscriptions as s
        where s.subscriber = r.subscriber and s.community_id = c.id
          and (s.active = 1 or s.left_at >= r.written_at)
      ) is null
    ) as waiting
    where place = 1
    on conflict (subscriber, community_id) do update set
      rkey = excluded.rkey, cid = excluded.cid, content_visibility = excluded.content_visibility,
      created_at = excluded.created_at, active_at = excluded.active_at, waits_for = excluded.waits_for,
      active = 1, publication = 'done', revision = subscriptions.revision + 1`
}
const RECORD = [
  'subscriber',
  'rkey',
  'subject',
  'cid',
  'content_visibility',
  'created_at',
  'written_at',
]
const NAMES_PRIVATE =
  "exists (select 1 from communities where did = new.subject and visibility = 'private')"

/** Release 0.2.0 deletes a remote community that goes away. This hides it instead, as removal.ts does. */
const hide = (epochSeconds: string) => `
  update communities set handle = did, name_key = did, cid = '', created_by = '', language = null,
    record = '{"name":"","visibility":"private"}', visibility = 'unlisted', search_text = '',
    revision = revision + 1, purge_at = (${epochSeconds} + 30 * 86400) * 1000
  where id = old.id and cid != '';
  delete from community_categories where community_id = old.id;
  delete from image_copies where community_id = old.id;`
const MAY_RETURN = "(old.remote = 1 and old.did not like 'deleted:%')"

function sqliteTriggers(): string[] {
  const counts = (row: string) =>
    `id = ${row}.community_id and ${row}.active = 1 and ${isActive(`${row}.subscriber`)}`
  const countIn = `update communities set ${move('new', '+')},
    active_at = max(active_at, case when new.waits_for > openings then 0 else new.active_at end)
    where ${counts('new')};`
  const countOut = `update communities set ${move('old', '-')} where ${counts('old')};`
  const replaced = {
    subscription_added: `insert on subscriptions begin ${countIn}`,
    subscription_changed: `update on subscriptions begin ${countOut} ${countIn}`,
    subscription_removed: `delete on subscriptions begin ${countOut}`,
    account_closed: `insert on inactive_accounts begin ${moveAccount('new.did', '-')}`,
    account_opened: `delete on inactive_accounts begin ${moveAccount('old.did', '+')}`,
  }
  return [
    ...Object.entries(replaced).flatMap(([name, body]) => [
      `drop trigger ${name}`,
      `create trigger ${name} after ${body} end`,
    ]),
    `create trigger community_opened after update of visibility on communities
      when ${IS_OPENED} begin ${OPEN} end`,
    `create trigger community_kept before delete on communities
      when ${MAY_RETURN} begin ${hide('unixepoch()')} select raise(ignore); end`,
    ...['insert', 'update'].map(
      (event) => `create trigger record_${event}_waits after ${event} on subscription_records
        when ${NAMES_PRIVATE} begin ${addWaiting('new')}; end`,
    ),
  ]
}

function postgresTriggers(): string[] {
  const triggerFunction = (name: string, body: string) =>
    `create or replace function ${name}() returns trigger language plpgsql
      as $$ begin ${body} return null; end $$`
  // Once for each statement, so that a batch of subscribers rewrites their community's row once.
  const count = (rows: string, sign: string) => `update communities set
      subscriber_count = subscriber_count ${sign} moved.counted,
      waiting_count = waiting_count ${sign} moved.waiting, active_at = greatest(active_at, moved.at)
    from (
      select community_id, count(*) filter (where not waits) as counted,
        count(*) filter (where waits) as waiting, max(active_at) filter (where not waits) as at
      from (
        select *, waits_for > 0 and waits_for > (select openings from communities where id = community_id) as waits
        from ${rows} where active = 1 and ${isActive('subscriber')}
      ) as changed
      group by community_id
    ) as moved
    where id = moved.community_id;`
  return [
    triggerFunction(
      'coves_count_subscribers',
      `if tg_op != 'INSERT' then ${count('old_rows', '-')} end if;
      if tg_op != 'DELETE' then ${count('new_rows', '+')} end if;`,
    ),
    triggerFunction(
      'coves_count_account',
      `if tg_op = 'INSERT' then ${moveAccount('new.did', '-')} else ${moveAccount('old.did', '+')} end if;`,
    ),
    triggerFunction('coves_open_community', OPEN),
    `create trigger opened after update of visibility on communities
      for each row when ${IS_OPENED} execute function coves_open_community()`,
    triggerFunction('coves_keep_community', hide('extract(epoch from now())::bigint')),
    `create trigger kept before delete on communities
      for each row when ${MAY_RETURN} execute function coves_keep_community()`,
    triggerFunction('coves_add_waiting', `if ${NAMES_PRIVATE} then ${addWaiting('new')}; end if;`),
    `create trigger waits after insert or update on subscription_records
      for each row execute function coves_add_waiting()`,
  ]
}

export function subscriptions(dialect: Dialect): string[] {
  return [
    'alter table communities add column waiting_count integer not null default 0',
    'alter table communities add column openings integer not null default 0',
    'alter table communities add column merged_to text',
    'alter table communities add column purge_at bigint',
    'create index communities_merging on communities (merged_to) where merged_to is not null',
    'create index communities_purging on communities (purge_at) where purge_at is not null',
    'alter table subscriptions add column subscribed_at bigint not null default 0',
    'alter table subscriptions add column waits_for integer not null default 0',

    // A replica of 0.1.0 that ran on under format 002 counted each change twice.
    `update communities set subscriber_count = truth.total
      from (
        select id, count(community_id) as total from communities left join (
          select community_id from subscriptions where active = 1 and ${isActive('subscriber')}
        ) as counted on community_id = id
        group by id
      ) as truth
      where truth.id = communities.id and truth.total != subscriber_count`,
    ...(dialect === 'sqlite' ? sqliteTriggers() : postgresTriggers()),
    addWaiting(),
  ]
}
