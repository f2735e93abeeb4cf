import { Kysely, PostgresDialect, type PostgresPool, type PostgresPoolClient, sql } from 'kysely'
import pg from 'pg'
import { unavailable } from '../../errors.js'
import { type Database, NoDatabase, type OpenOptions, type Queries } from '../database.js'
import { isBlank, migrate } from '../migrate.js'

const POOL_SIZE = 10
const MAX_WAITING = 1000
const CONNECT_TIMEOUT_MS = 2000
const MIGRATION_LOCK = 0x636f766573

/** Frees the locks of a replica that vanished in mid-transaction. */
const IDLE_LIMIT: pg.PoolConfig = { idle_in_transaction_session_timeout: 5000 }

const TIME_LIMITS: pg.PoolConfig = {
  ...IDLE_LIMIT,
  statement_timeout: 2000,
  // For a server that has hung, and so cannot enforce the limit above.
  query_timeout: 2500,
}

export async function openPostgres(
  url: string,
  { patient, mustExist }: OpenOptions,
): Promise<Database> {
  await migrateOnce(url, mustExist)
  const db = connect(url, { max: POOL_SIZE, ...(!patient && TIME_LIMITS) })
  // Its own connection, so that health checks do not queue behind a full pool.
  const probe = connect(url, { max: 1, ...TIME_LIMITS })
  let pinging: Promise<unknown> | undefined

  return {
    dialect: 'postgres',
    read: db,
    write: (job) => db.transaction().execute(job),
    writeOne: (query) => db.executeQuery(query),
    async ping() {
      pinging ??= sql`select 1`.execute(probe).finally(() => {
        pinging = undefined
      })
      await pinging
    },
    async close() {
      await Promise.all([db.destroy(), probe.destroy()])
    },
  }
}

async function migrateOnce(url: string, mustExist = false): Promise<void> {
  const db = connect(url, { max: 1, ...IDLE_LIMIT })
  try {
    // On failure, closing the connection rolls back.
    await db.connection().execute(async (connection) => {
      await sql`begin`.execute(connection)
      await sql`select pg_advisory_xact_lock(${MIGRATION_LOCK})`.execute(connection)
      if (mustExist && (await isBlank(connection, 'postgres'))) {
        throw new NoDatabase('of coves-appview where DATABASE_URL leads')
      }
      await migrate(connection, 'postgres')
      await sql`commit`.execute(connection)
    })
  } finally {
    await db.destroy()
  }
}

function connect(url: string, config: pg.PoolConfig): Queries {
  const types = new pg.TypeOverrides()
  types.setTypeParser(pg.types.builtins.INT8, Number)
  const pool = new pg.Pool({
    connectionString: url,
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    keepAlive: true,
    // A hung server never confirms a goodbye, and waiting for that would hold up the exit.
    allowExitOnIdle: true,
    types,
    ...config,
  })
  // A dropped connection fails the query that meets it. Unheard, the event would end the process.
  const ignore = () => {}
  pool.on('error', ignore).on('connect', (client) => client.on('error', ignore))
  return new Kysely({ dialect: new PostgresDialect({ pool: failFast(pool) }) })
}

function failFast(pool: pg.Pool): PostgresPool {
  return {
    end: () => pool.end(),
    async connect() {
      if (pool.waitingCount >= MAX_WAITING) throw unavailable('overloaded')
      try {
        return discardOnFailure(await pool.connect())
      } catch (error) {
        throw unavailable('store_unavailable', error)
      }
    },
  }
}

/** After a timeout a connection's state is unknown: even a rollback might hang. Closing it is safe. */
function discardOnFailure(client: pg.PoolClient): PostgresPoolClient {
  let failure: Error | undefined
  async function query(text: string, values: unknown[]): Promise<pg.QueryResult> {
    if (failure) throw failure
    try {
      return await client.query(text, values)
    } catch (error) {
      failure = unavailable('store_unavailable', error)
      throw failure
    }
  }
  return { query, release: () => client.release(failure) } as unknown as PostgresPoolClient
}
