/**
 * Returns the statements that add two columns to `communities`. A community's profile is stored
 * both in this database and on its PDS, and the columns tell which copy is newer.
 *
 * A server that still runs release 0.3.0 does not update these columns. That is safe, because the
 * PDS's copy is treated as the newer one whenever the repository revision in `repo_rev` is old or
 * null.
 */
export function listDdlForCommunitiesTable(): string[] {
  return [
    'alter table communities add column repo_rev text',
    'alter table communities add column transfer_pending integer not null default 0',
  ]
}
