import { type Migration, sql } from 'kysely'
import type { Dialect } from '../../database.js'
import { listAuthStatements } from './auth.js'
import { listBrowseStatements } from './browse.js'
import { listImageStatements } from './images.js'
import { listIndexerStatements } from './indexer.js'
import { listProfileStatements } from './profiles.js'

/**
 * Locks every PostgreSQL table that this migration alters, or releases them all and tries again.
 * A running replica locks them in other orders, so taking them one by one could deadlock. After ten
 * tries it first takes the row that all writers queue on, so that a busy replica cannot starve it.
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
      lock table communities, callers, stream_state, rereads, revocations;
      exit;
    exception when lock_not_available or deadlock_detected then
      perform pg_sleep(0.05);
    end;
  end loop;
  perform set_config('lock_timeout', usual_timeout, true);
end $$`

/**
 * Returns the migration to format 004. It only adds to the schema, so that the statements of a
 * 0.3.0 replica still work during the second before that replica notices and stops.
 */
export function createUpkeepMigration(dialect: Dialect): Migration {
  const statements = [
    ...listAuthStatements(),
    ...listImageStatements(dialect),
    ...listBrowseStatements(),
    ...listProfileStatements(),
    ...listIndexerStatements(),
  ]
  if (dialect === 'postgres') statements.unshift(LOCK_ALTERED_TABLES)
  return {
    async up(db) {
      for (const statement of statements) await sql.raw(statement).execute(db)
    },
  }
}
