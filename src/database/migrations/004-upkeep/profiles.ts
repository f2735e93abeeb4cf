/**
 * Adds the columns that tell whether the database or the PDS has a community's newer profile. A
 * replica of 0.3.0 leaves them as they are, and an old or absent revision lets the PDS count.
 */
export function listProfileStatements(): string[] {
  return [
    'alter table communities add column repo_rev text',
    'alter table communities add column transfer_pending integer not null default 0',
  ]
}
