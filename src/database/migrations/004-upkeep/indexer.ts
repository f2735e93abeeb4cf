/** The indexer's additions. Each column has a default, so the statements of 0.3.0 still run. */
export function listIndexerStatements(): string[] {
  return [
    'alter table stream_state add column clock bigint not null default 0',

    "alter table rereads add column cause text not null default ''",
    "alter table rereads add column host text not null default ''",
    "create index rereads_full on rereads (owner, due_at, host) where cause = ''",
    "create index rereads_profile on rereads (owner, due_at, host, cause) where cause != ''",

    'create table account_hosts (did text not null primary key, host text not null)',
    'create index account_hosts_host on account_hosts (host)',
    'create table blocked_hosts (host text not null primary key)',
    "create index revocations_blocks on revocations (subject) where kind = 'block'",
  ]
}
