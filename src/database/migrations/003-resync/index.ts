import { type Migration, sql } from 'kysely'
import type { Dialect } from '../../database.js'
import { indexer } from './indexer.js'
import { listing } from './listing.js'
import { subscriptions } from './subscriptions.js'

/**
 * A running replica takes these locks in several orders, so taking them one by one could deadlock.
 * This takes all of them, or lets go and tries again. If the replica is too busy to leave a gap,
 * it takes the writers' own lock first, and outwaits any statement that is then stuck behind it.
 */
const LOCK_TABLES = `do $$
declare usual text := current_setting('lock_timeout'); tries integer := 0;
begin
  loop
    tries := tries + 1;
    begin
      perform set_config('lock_timeout', case when tries <= 10 then '100ms' else '3s' end, true);
      if tries > 10 then perform from change_counter for update; perform pg_sleep(0.1); end if;
      lock table subscriptions, communities, subscription_records, community_categories,
        inactive_accounts, stream_state, followed_accounts, rereads, repo_listings;
      perform from change_counter for update;
      exit;
    exception when lock_not_available or deadlock_detected then perform pg_sleep(0.05);
    end;
  end loop;
  perform set_config('lock_timeout', usual, true);
end $$`

/** A replica of 0.2.0 may still be running under this format, and must write nothing wrong. */
export function resync(dialect: Dialect): Migration {
  const statements = [subscriptions, indexer, listing].flatMap((part) => part(dialect))
  if (dialect === 'postgres') statements.unshift(LOCK_TABLES)
  return {
    async up(db) {
      for (const statement of statements) await sql.raw(statement).execute(db)
    },
  }
}
