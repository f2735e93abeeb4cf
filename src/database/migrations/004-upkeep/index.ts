import { type Migration, sql } from 'kysely'
import type { Dialect } from '../../database.js'
import { listDdlForCallersTable } from './auth.js'
import { listDdlToIndexOutdatedSearchText } from './browse.js'
import { listDdlForThumbnails } from './images.js'
import { listDdlForIndexerTables } from './indexer.js'
import { listDdlForCommunitiesTable } from './profiles.js'

/**
 * A PostgreSQL `do` statement that locks all the tables that this migration alters. A running
 * server locks the same tables in other orders, which could deadlock. So if a lock is not granted
 * quickly, the statement releases the locks that it holds and tries again.
 *
 * After ten failed attempts, the statement first locks the only row of the `change_counter` table.
 * The server's writes need that row, so even a busy server then pauses long enough for the tables
 * to be locked.
 */
const LOCK_ALTERED_TABLES = `do $$
declare
  usual_timeout text := current_setting('lock_timeout');
begin
  for attempt in 1..1000 loop
    begin
      if attempt <= 10 then
        perform set_config('lock_timeout', '100ms', true);
      else
        perform set_config('lock_timeout', '3s', true);
        perform from change_counter for update;
        perform pg_sleep(0.1);
      end if;
      lock table communities, callers, stream_state, rereads, revocations, inactive_accounts;
      exit;
    exception when lock_not_available or deadlock_detected then
      perform pg_sleep(0.05);
    end;
  end loop;
  perform set_config('lock_timeout', usual_timeout, true);
end $$`

/**
 * Returns the fourth migration. It only adds to the schema, because a server that still runs
 * release 0.3.0 takes about a second to notice the migration and stop. That server's queries must
 * keep working until then.
 */
export function createUpkeepMigration(dialect: Dialect): Migration {
  const statements = [
    ...listDdlForCallersTable(),
    ...listDdlForThumbnails(dialect),
    ...listDdlToIndexOutdatedSearchText(),
    ...listDdlForCommunitiesTable(),
    ...listDdlForIndexerTables(),
  ]
  if (dialect === 'postgres') statements.unshift(LOCK_ALTERED_TABLES)
  return {
    async up(db) {
      for (const statement of statements) await sql.raw(statement).execute(db)
    },
  }
}
