/** Only additions, with defaults, so that the statements of 0.2.0 still run. */
export function indexer(): string[] {
  return [
    'alter table followed_accounts add column seen_rev text',
    'alter table followed_accounts add column resynced_rev text',
    'alter table followed_accounts add column resynced_at bigint',
    `create index followed_accounts_resynced on followed_accounts (resynced_at)
      where resynced_at is not null`,
    'alter table repo_listings add column due_at bigint not null default 0',
    `create table inactive_checks (
      did text not null primary key,
      due_at bigint not null,
      attempts integer not null
    )`,
    'create index inactive_checks_due on inactive_checks (due_at)',
  ]
}
