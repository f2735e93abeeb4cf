// The guard's store in the server's database.
import type { Redis } from 'ioredis'
import { sql } from 'kysely'
import { type Marks, redisMarks } from '../../auth/stores/redis.js'
import type { AuthStore, ReplayMark } from '../../auth/stores/store.js'
import { batched, jsonRows, precompile, writeInBatches } from '../batch.js'
import { type Database, sharedSecret } from '../database.js'
import { readChanges } from './changes.js'
import { SqlIdentityStore } from './identities.js'
import { SqlRevocationStore } from './revocations.js'

const BATCH = 1000
const CALLER_KEPT_MS = 24 * 3_600_000
const MAX_CALLERS = 1_000_000
const CHANGE_KEPT_MS = 10 * 60_000

/** Replay marks go to Redis, if there is one. */
export async function sqlAuthStore(
  database: Database,
  redis: Redis | undefined,
): Promise<AuthStore & { replays: Marks; identities: SqlIdentityStore }> {
  return {
    // The client has a prefix of its own.
    replays: redis ? redisMarks(redis, '') : sqlMarks(database),
    revocations: new SqlRevocationStore(database),
    identities: new SqlIdentityStore(database),
    nonceSecret: await sharedSecret(database, 'dpop_nonce_secret'),
    changes: (cursor) => readChanges(database.read, cursor),
  }
}

function sqlMarks(database: Database): Marks {
  const { read: db, dialect } = database
  const columns = { key: 'text', expiresAt: 'bigint' } as const
  // In order of key, so that two replicas' statements cannot wait for each other.
  const insert = precompile<{ marks: string }, { key: string }>(({ marks }) => ({
    compile: () =>
      sql<{ key: string }>`insert into replay_marks (key, expires_at)
        select * from ${jsonRows<ReplayMark>(dialect, marks, columns)} as marks
        where true order by key on conflict do nothing returning key`.compile(db),
  }))
  return {
    claim: batched(async (marks: ReplayMark[]) => {
      const { rows } = await database.writeOne(insert({ marks: JSON.stringify(marks) }))
      const inserted = new Set(rows.map(({ key }) => key))
      // Of two claims of one key in this batch, only the first finds it.
      return marks.map(({ key }) => inserted.delete(key))
    }),
    async has({ key }) {
      const query = db.selectFrom('replay_marks').select('key').where('key', '=', key)
      return (await query.executeTakeFirst()) !== undefined
    },
  }
}

/** Deletes auth's expired rows, in batches that hold no lock for long. */
export async function sweepExpired(database: Database, signal?: AbortSignal): Promise<void> {
  const now = Date.now()
  const seconds = Math.floor(now / 1000)
  const db = database.read
  const marks = db.selectFrom('replay_marks').select('key').where('expires_at', '<', seconds)
  const tokens = db.selectFrom('revocations').select('id').where('expires_at', '<', seconds)
  const callers = db.selectFrom('callers').select('did')
  const idle = callers.where('seen_at', '<', now - CALLER_KEPT_MS)
  const surplus = callers.orderBy('seen_at', 'desc').offset(MAX_CALLERS)
  const log = db.selectFrom('identity_changes')
  // The latest entry stays, since the next one takes its number from it.
  const changes = log
    .select('seq')
    .where('at', '<', now - CHANGE_KEPT_MS)
    .where(
      'seq',
      '<',
      log.select((eb) => eb.fn.max('seq').as('latest')),
    )
  const deletes = [
    db.deleteFrom('replay_marks').where('key', 'in', marks.limit(BATCH)).compile(),
    db.deleteFrom('revocations').where('id', 'in', tokens.limit(BATCH)).compile(),
    db.deleteFrom('callers').where('did', 'in', idle.limit(BATCH)).compile(),
    db.deleteFrom('callers').where('did', 'in', surplus.limit(BATCH)).compile(),
    db.deleteFrom('identity_changes').where('seq', 'in', changes.limit(BATCH)).compile(),
  ]
  for (const query of deletes) await writeInBatches(database, query, BATCH, signal)
}
