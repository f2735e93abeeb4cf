// The `doctor` command's checks of the database and Redis.
import { sql } from 'kysely'
import type { Config } from '../../config.js'
import { type Database, isProgrammingError } from '../../database/database.js'
import { readMigrationStatus } from '../../database/migrate.js'
import { explainDatabaseError } from '../../database/open.js'
import { assertRedisWritable, openRedis } from '../../database/redis.js'
import { describeRootCause, OperatorError, XrpcError } from '../../lib/errors.js'
import { findRedisWarnings } from '../../warnings.js'
import { createErrorWithAdvice, type Warn } from './check.js'

/** The advice that the `doctor` command prints for a problem that its `--fix` option can repair. */
export const RUN_FIX = 'Run: coves-appview doctor --fix'

/** The `doctor` command warns if the SQLite database's disk has fewer free bytes than this. */
const LOW_DISK_BYTES = 100e6

/**
 * Checks that the database accepts a large test write. For SQLite, also checks that the file is not
 * corrupt, and warns if its disk is nearly full.
 */
export async function checkDatabaseIsWritableAndIntact(
  { database: location }: Config,
  database: Database,
  warn: Warn,
): Promise<string> {
  if (location.dialect === 'sqlite') await assertSqliteUndamaged(database)
  try {
    await database.checkWritable({ tryWrite: true })
  } catch (error) {
    if (!(error instanceof XrpcError)) throw error
    throw new OperatorError(`Writes fail: ${await explainDatabaseError(error, location)}`)
  }
  if (location.dialect === 'postgres') {
    return `PostgreSQL takes writes${database.isPooled ? ', behind a pooler' : ''}`
  }
  const { getFreeDiskBytes } = await import('../../database/sqlite/open.js')
  const freeBytes = getFreeDiskBytes(location.path) ?? Number.POSITIVE_INFINITY
  if (freeBytes < LOW_DISK_BYTES) warn(`its disk has only ${Math.round(freeBytes / 1e6)} MB free`)
  return 'SQLite takes writes, and is undamaged'
}

async function assertSqliteUndamaged({ read: db }: Database): Promise<void> {
  let verdict: string | undefined
  try {
    const { rows } = await sql<{ quick_check: string }>`pragma quick_check(1)`.execute(db)
    verdict = rows[0]?.quick_check.replace(/\s+/g, ' ')
  } catch (error) {
    // A badly corrupt file makes `quick_check` itself fail, so report that failure as the damage.
    if (!(error instanceof XrpcError)) throw error
    verdict = describeRootCause(error)
  }
  if (verdict === 'ok') return
  throw new OperatorError(`The SQLite file is damaged (${verdict}). Restore it from a backup`)
}

/** Checks that every migration of this release has been applied to the database. */
export async function checkNoPendingMigrations({ read: db, dialect }: Database): Promise<string> {
  const { name, pending, mustUpgradeAlone } = await readMigrationStatus(db, dialect)
  if (pending.length === 0) return String(name)
  const advice = mustUpgradeAlone ? "Stop every 0.1.0 server, then start this release's" : RUN_FIX
  throw new OperatorError(`${name} is older than ${pending.at(-1)}. Take a backup. ${advice}`)
}

/**
 * Checks that Redis, if it is configured, accepts writes. The server records used tokens there in
 * order to refuse replays.
 */
export async function checkRedisIsWritable(
  { redisUrl, instanceDid }: Config,
  warn: Warn,
): Promise<string> {
  if (!redisUrl) return 'not set'
  const redis = await openRedis(redisUrl, instanceDid, { onWarning: warn })
  try {
    await assertRedisWritable(redis)
    await redis.exists('ping')
    for (const warning of await findRedisWarnings(redis)) warn(warning)
    return 'takes writes'
  } catch (error) {
    if (isProgrammingError(error)) throw error
    const advice = describeRootCause(error).startsWith('NOPERM')
      ? "Let REDIS_URL's user read and write the keys that start with coves:"
      : 'Give Redis more memory or disk, or name its primary'
    throw createErrorWithAdvice(error, advice)
  } finally {
    redis.disconnect()
  }
}
