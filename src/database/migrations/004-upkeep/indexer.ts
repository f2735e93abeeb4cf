/**
 * Returns the statements that add columns, tables and indexes for the indexer, which reads the
 * network's event stream. Each added column has a default, so that inserts still work from a server
 * that runs release 0.3.0 and does not know the column.
 */
export function listDdlForIndexerTables(): string[] {
  return [
    'alter table stream_state add column clock bigint not null default 0',

    "alter table rereads add column cause text not null default ''",
    "alter table rereads add column host text not null default ''",
    "create index rereads_full on rereads (owner, due_at, host) where cause = ''",
    "create index rereads_profile on rereads (owner, due_at, host, cause) where cause != ''",

    'alter table inactive_accounts add column profile_only integer not null default 0',

    'create table account_hosts (did text not null primary key, host text not null)',
    'create index account_hosts_host on account_hosts (host)',
    'create table blocked_hosts (host text not null primary key)',
    "create index revocations_blocks on revocations (subject) where kind = 'block'",
  ]
}
