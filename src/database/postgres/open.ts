// Opens a PostgreSQL database: waits for it, checks that it can be used, and upgrades its format.
import { setTimeout as sleep } from 'node:timers/promises'
import { sql } from 'kysely'
import type { PoolConfig } from 'pg'
import { describeRootCause, OperatorError } from '../../lib/errors.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { repeat } from '../../lib/repeat.js'
import { REQUIRED_RIGHTS } from '../advice.js'
import { PROGRESS_MS, throttleProgress } from '../batch.js'
import {
  type Database,
  getErrorCode,
  NoDatabase,
  type OpenOptions,
  type Queries,
  TRIAL_WRITE_BYTES,
} from '../database.js'
import { assertKnownFormat, migrate, OldServerMayRun, readFormat } from '../migrate.js'
import { TABLES } from '../schema.js'
import { createPool, isBehindPooler } from './pool.js'
import { type PostgresUrl, parsePostgresUrl } from './url.js'

export const POSTGRES_TIMING = {
  /** How long the start waits for a database that is waking, unless the URL has `connect_timeout`. */
  startWaitMs: 30_000,
  startRetryMs: 250,
  /** How long a query waits for a connection, unless the URL has `connect_timeout`. */
  connectTimeoutMs: 2000,
  statementTimeoutMs: 2000,
  /** The client's own limit on a query, for a server that has hung and so enforces none. */
  queryTimeoutMs: 2500,
  /** Frees the locks of a replica that vanished in the middle of a transaction. */
  idleTransactionMs: 5000,
}

const POOL_SIZE = 10
/** The key of the advisory lock that lets one process upgrade at a time. It spells "coves". */
const MIGRATION_LOCK = 0x636f766573

const DISK_FULL = '53100'
const INSUFFICIENT_PRIVILEGE = '42501'

/** The codes and messages of a server, or of its pooler, that is there but not ready yet. */
const NOT_READY =
  /^(57P03|ECONNRESET|EPIPE|ETIMEDOUT|EAI_AGAIN) |timeout expired|read timeout|Connection terminated|server_login_retry/

export async function openPostgres(text: string, options: OpenOptions): Promise<Database> {
  const url = parsePostgresUrl(text)
  for (const warning of url.warnings) options.onWarning?.(`DATABASE_URL: ${warning}`)
  const isPooled = await prepareWhenReady(url, options)

  const timeLimits = {
    statement_timeout: POSTGRES_TIMING.statementTimeoutMs,
    query_timeout: POSTGRES_TIMING.queryTimeoutMs,
    idle_in_transaction_session_timeout: POSTGRES_TIMING.idleTransactionMs,
  }
  const config = {
    ...url.config,
    connectionTimeoutMillis: url.connectTimeoutMs ?? POSTGRES_TIMING.connectTimeoutMs,
  }
  let wasDiskFull = false
  function onQueryError(error: unknown): void {
    wasDiskFull ||= getErrorCode(error) === DISK_FULL
  }
  const db = createPool(
    { max: POOL_SIZE, ...(!options.patient && timeLimits), ...config },
    { isPooled, onQueryError },
  )
  // Health checks have a connection of their own, so that they do not queue behind a full pool.
  const healthDb = createPool({ ...timeLimits, ...config, max: 1 }, { isPooled })
  const exclusiveWrites = new KeyedQueue({ maxWaiting: 1000, maxWaitMs: 4000 })
  let currentPing: Promise<void> | undefined

  return {
    dialect: 'postgres',
    isPooled,
    read: db,
    write: (job) => db.transaction().execute(job),
    writeExclusive: (job) =>
      exclusiveWrites.run('', () =>
        db.transaction().execute(async (transaction) => {
          await sql`select from change_counter for update`.execute(transaction)
          return job(transaction)
        }),
      ),
    writeOne: (query) => db.executeQuery(query),
    ping() {
      currentPing ??= assertKnownFormat(healthDb).finally(() => {
        currentPing = undefined
      })
      return currentPing
    },
    async checkWritable({ tryWrite = false } = {}) {
      await assertNotReadOnly(healthDb)
      if (tryWrite || wasDiskFull) await assertDiskHasRoom(healthDb)
      wasDiskFull = false
    },
    async close() {
      await Promise.all([db.destroy(), healthDb.destroy()])
    },
  }
}

/**
 * Prepares the database, and tries again while it is waking or starting. Resolves to whether a
 * pooler stands in front of it.
 */
async function prepareWhenReady(url: PostgresUrl, options: OpenOptions): Promise<boolean> {
  const waitMs = url.connectTimeoutMs ?? POSTGRES_TIMING.startWaitMs
  const deadline = performance.now() + waitMs
  const report = throttleProgress((line) => options.onProgress?.(line))
  const idleLimit = { idle_in_transaction_session_timeout: POSTGRES_TIMING.idleTransactionMs }
  for (;;) {
    const remainingMs = Math.max(1, deadline - performance.now())
    try {
      const isPooled = await isBehindPooler({
        ...url.config,
        ...idleLimit,
        connectionTimeoutMillis: remainingMs,
        query_timeout: remainingMs,
      })
      // An upgrade of big tables takes long, so it has no time limit.
      const config = { ...idleLimit, ...url.config, query_timeout: 0, max: 1 }
      await prepare({ ...config, connectionTimeoutMillis: waitMs }, isPooled, options)
      return isPooled
    } catch (error) {
      const code = getErrorCode(error)
      // A closed port usually means a wrong URL, so it is waited for only on request.
      const isAwaited =
        NOT_READY.test(`${code} ${describeRootCause(error)}`) ||
        (code === 'ECONNREFUSED' && url.connectTimeoutMs !== undefined)
      const isTimeLeft = performance.now() + POSTGRES_TIMING.startRetryMs < deadline
      if (!isAwaited || !isTimeLeft) throw error
      report(`waiting for PostgreSQL: ${describeRootCause(error)}`)
      await sleep(POSTGRES_TIMING.startRetryMs)
    }
  }
}

/** Checks that the database can be used, and upgrades it, in one transaction. */
async function prepare(config: PoolConfig, isPooled: boolean, options: OpenOptions): Promise<void> {
  const pool = createPool(config, { isPooled })
  try {
    // There is no rollback here, because closing the connection undoes a failed transaction.
    await pool.connection().execute(async (db) => {
      await sql`begin`.execute(db)
      // The role or the URL may set a time limit that is too short for an upgrade.
      await sql`set local statement_timeout = 0`.execute(db)
      await assertUtf8(db)
      const format = await readFormat(db, 'postgres')
      if (options.mustExist && !format.name) {
        throw new NoDatabase('of coves-appview where DATABASE_URL leads')
      }
      if (format.pending.length > 0 && options.upgrade !== 'never') {
        // An idle server holds no connection, so pg_stat_activity cannot show that none is running.
        if (format.mustUpgradeAlone && options.upgrade !== 'always') {
          throw new OldServerMayRun('PostgreSQL cannot tell whether one is running')
        }
        await waitForMigrationLock(db, options)
        await migrate(db, 'postgres', options.onProgress)
      }
      if (options.mustWrite) {
        await assertNotReadOnly(db)
        await assertTableRights(db)
      }
      await sql`commit`.execute(db)
    })
  } finally {
    await pool.destroy()
  }
}

async function waitForMigrationLock(db: Queries, { onProgress }: OpenOptions): Promise<void> {
  const reminder = repeat(() => onProgress?.('waiting for another process to upgrade'), {
    everyMs: PROGRESS_MS,
    onError: console.error,
  })
  try {
    await sql`select pg_advisory_xact_lock(${MIGRATION_LOCK})`.execute(db)
  } finally {
    await reminder.stop()
  }
}

async function assertUtf8(db: Queries): Promise<void> {
  const { rows } = await sql<{ server_encoding: string }>`show server_encoding`.execute(db)
  const encoding = rows[0]?.server_encoding
  // A database in SQL_ASCII stores whatever bytes it is given, so it can hold UTF-8 too.
  if (encoding === 'UTF8' || encoding === 'SQL_ASCII') return
  throw new OperatorError(
    `DATABASE_URL names a database in ${encoding}, which cannot hold everyone's text. Make one with: createdb --encoding=UTF8 --locale=C --template=template0 <name>. Move any rows with pg_dump and pg_restore`,
  )
}

/** Fails on a standby, and on a database that its provider has made read-only because it is full. */
async function assertNotReadOnly(db: Queries): Promise<void> {
  await sql`delete from server_settings where false`.execute(db)
}

async function assertTableRights(db: Queries): Promise<void> {
  const { rows } = await sql<{ name: string }>`
    select distinct name
    from unnest(${Object.keys(TABLES)}::text[]) as name,
      unnest('{select,insert,update,delete}'::text[]) as privilege
    where not has_table_privilege(to_regclass(name), privilege) order by name`.execute(db)
  if (rows.length === 0) return
  const tables = rows.map(({ name }) => name).join(', ')
  throw new Error(`this role may not read and write ${tables}. ${REQUIRED_RIGHTS}`)
}

/** Fills a temporary table, which needs new disk space and is gone when the transaction ends. */
async function assertDiskHasRoom(db: Queries): Promise<void> {
  const rowCount = sql.lit(TRIAL_WRITE_BYTES / 1024)
  const fill = sql`create temporary table coves_trial_write on commit drop as
    select repeat('x', 1024) from generate_series(1, ${rowCount})`
  try {
    await fill.execute(db)
  } catch (error) {
    // A role that may not make temporary tables has no harmless way to try the disk.
    if (getErrorCode(error) !== INSUFFICIENT_PRIVILEGE) throw error
  }
}
