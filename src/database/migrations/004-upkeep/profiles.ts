/**
 * Returns the statements that add two columns to `communities`. A community's profile is stored
 * both in this database and on its PDS, and the columns tell which copy is newer.
 *
 * Release 0.3.0 does not update these columns. That is safe: if `repo_rev` is old or null, the
 * PDS's copy wins.
 */
export function listDdlForCommunitiesTable(): string[] {
  return [
    'alter table communities add column repo_rev text',
    'alter table communities add column transfer_pending integer not null default 0',
  ]
}
