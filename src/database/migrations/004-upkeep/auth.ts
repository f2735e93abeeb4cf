/** Lets stored DID documents be ordered without comparing the clocks of different processes. */
export function listAuthStatements(): string[] {
  return [
    'alter table callers add column version bigint not null default 0',
    'alter table callers add column stream_since bigint',
  ]
}
