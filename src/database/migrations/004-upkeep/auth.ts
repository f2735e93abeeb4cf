/**
 * Returns the statements that add two columns to `callers`, the table of stored DID documents. The
 * columns let a process tell whether a document is out of date without comparing its own clock with
 * another process's.
 */
export function listDdlForCallersTable(): string[] {
  return [
    'alter table callers add column version bigint not null default 0',
    'alter table callers add column stream_since bigint',
  ]
}
