export const bytes = 'bytea'
export const bytewise = 'collate "C"'
export const keyed = ''

// As text, since the json type refuses some strings that JavaScript writes.
export const createdAt = `(extract(epoch from
  substring(record from '"createdAt":"([^"]+)"')::timestamptz) * 1000000)::bigint`

/** A deleted community takes its rows with it. */
export const removal = ['community_categories', 'community_images', 'subscriptions'].map(
  (table) => `alter table ${table} drop constraint ${table}_community_id_fkey,
    add foreign key (community_id) references communities (id) on delete cascade`,
)

const triggerFunction = (name: string, body: string) =>
  `create function ${name}() returns trigger language plpgsql as $$ begin ${body} return null; end $$`

const count = (rows: string, sign: string) =>
  `update communities set
    subscriber_count = subscriber_count ${sign} moved.total, active_at = greatest(active_at, moved.at)
  from (
    select community_id, count(*) as total, max(active_at) as at from ${rows}
    where active = 1 and not exists (select from inactive_accounts where did = subscriber)
    group by community_id
  ) as moved
  where id = moved.community_id;`

export const triggers = [
  // The counter's row is also a lock, so changes take turns, and the counts below cannot race.
  triggerFunction('coves_count_change', 'update change_counter set version = version + 1;'),
  ...['communities', 'subscriptions', 'takedowns', 'inactive_accounts'].map(
    (table) => `create trigger counted before insert or update or delete on ${table}
      when (pg_trigger_depth() = 0) execute function coves_count_change()`,
  ),

  // Once for each statement, so that a batch of subscribers rewrites their community's row once.
  triggerFunction(
    'coves_count_subscribers',
    `if tg_op != 'INSERT' then ${count('old_rows', '-')} end if;
    if tg_op != 'DELETE' then ${count('new_rows', '+')} end if;`,
  ),
  ...[
    ['added', 'insert', 'new table new_rows'],
    ['changed', 'update', 'old table old_rows new table new_rows'],
    ['removed', 'delete', 'old table old_rows'],
  ].map(
    ([name, event, rows]) => `create trigger ${name} after ${event} on subscriptions
      referencing ${rows} execute function coves_count_subscribers()`,
  ),

  triggerFunction(
    'coves_count_account',
    `update communities
      set subscriber_count = subscriber_count + case tg_op when 'INSERT' then -1 else 1 end
      where id in (
        select community_id from subscriptions
        where subscriber = coalesce(new.did, old.did) and active = 1
      );`,
  ),
  `create trigger closed_or_opened after insert or delete on inactive_accounts
    for each row execute function coves_count_account()`,
]
