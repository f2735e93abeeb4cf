// Keeps authentication data in the server's database: used tokens, revocations and DID documents.
import type { Redis } from 'ioredis'
import { sql } from 'kysely'
import { type Marks, redisMarks } from '../../auth/stores/redis.js'
import type { AuthStore, ReplayMark } from '../../auth/stores/store.js'
import {
  createBatchedFunction,
  precompileQuery,
  repeatBatchWriteUntilDone,
  selectRowsFromJsonArray,
} from '../batch.js'
import { type Database, readOrCreateSharedSecret } from '../database.js'
import { readChangedDidsAndStreamHealth } from './changes.js'
import { SqlIdentityStore } from './identities.js'
import { readEpochSecondsForExpiry, SqlRevocationStore } from './revocations.js'

const BATCH_SIZE = 1000
const CALLER_KEPT_MS = 24 * 3_600_000
const MAX_CALLERS = 1_000_000
const CHANGE_KEPT_MS = 10 * 60_000

/**
 * Creates the store for the server's authentication data. The records of used tokens, which prevent
 * replays, go to Redis if `redis` is given. Everything else goes to the SQL database.
 */
export async function createSqlAuthStore(
  database: Database,
  redis: Redis | undefined,
): Promise<AuthStore & { replays: Marks; identities: SqlIdentityStore }> {
  return {
    // The key prefix is empty here, because this Redis client already adds one to every key.
    replays: redis ? redisMarks(redis, '') : createSqlReplayStore(database),
    revocations: new SqlRevocationStore(database),
    identities: new SqlIdentityStore(database),
    nonceSecret: await readOrCreateSharedSecret(database, 'dpop_nonce_secret'),
    changes: (cursor) => readChangedDidsAndStreamHealth(database.read, cursor),
  }
}

function createSqlReplayStore(database: Database): Marks {
  const { read: db, dialect } = database
  const columns = { key: 'text', expiresAt: 'bigint' } as const
  // Rows are inserted in key order, so that two processes inserting the same keys cannot deadlock.
  const insert = precompileQuery<{ marks: string }, { key: string }>(({ marks }) => ({
    compile: () =>
      sql<{ key: string }>`insert into replay_marks (key, expires_at)
        select * from ${selectRowsFromJsonArray<ReplayMark>(dialect, marks, columns)} as marks
        where true order by key on conflict do nothing returning key`.compile(db),
  }))
  return {
    claim: createBatchedFunction(async (marks: ReplayMark[]) => {
      const { rows } = await database.writeOne(insert({ marks: JSON.stringify(marks) }))
      const inserted = new Set(rows.map(({ key }) => key))
      // Return true for each key that was newly inserted, which means that its token was not used
      // before. `Set.delete` returns true only once for a key, so if the same token appears twice
      // in this batch, only its first use is accepted.
      return marks.map(({ key }) => inserted.delete(key))
    }),
    async has({ key }) {
      const query = db.selectFrom('replay_marks').select('key').where('key', '=', key)
      return (await query.executeTakeFirst()) !== undefined
    },
  }
}

/**
 * Deletes the authentication data that is no longer needed: expired records of used tokens, expired
 * revocations, the DID documents of users not seen lately, and old entries in the log of changed
 * DIDs. It deletes in small batches, so that no lock is held for long.
 */
export async function deleteExpiredAuthRows(
  database: Database,
  signal?: AbortSignal,
): Promise<void> {
  const db = database.read
  const now = Date.now()
  const expiryTime = await readEpochSecondsForExpiry(database)

  const replays = db.selectFrom('replay_marks').select('key').where('expires_at', '<', expiryTime)
  const revocations = db.selectFrom('revocations').select('id').where('expires_at', '<', expiryTime)
  const callers = db.selectFrom('callers').select('did')
  const idleCallers = callers.where('seen_at', '<', now - CALLER_KEPT_MS)
  const surplusCallers = callers.orderBy('seen_at', 'desc').offset(MAX_CALLERS)
  const changes = db.selectFrom('identity_changes')
  // The newest row of `identity_changes` is never deleted, because the next row's `seq` is computed
  // as the highest `seq` plus one.
  const latestChange = changes.select((eb) => eb.fn.max('seq').as('latest'))
  const oldChanges = changes
    .select('seq')
    .where('at', '<', now - CHANGE_KEPT_MS)
    .where('seq', '<', latestChange)

  const deletes = [
    db.deleteFrom('replay_marks').where('key', 'in', replays.limit(BATCH_SIZE)),
    db.deleteFrom('revocations').where('id', 'in', revocations.limit(BATCH_SIZE)),
    db.deleteFrom('callers').where('did', 'in', idleCallers.limit(BATCH_SIZE)),
    db.deleteFrom('callers').where('did', 'in', surplusCallers.limit(BATCH_SIZE)),
    db.deleteFrom('identity_changes').where('seq', 'in', oldChanges.limit(BATCH_SIZE)),
  ]
  for (const query of deletes)
    await repeatBatchWriteUntilDone(database, query.compile(), BATCH_SIZE, signal)
}
