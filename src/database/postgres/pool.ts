// Pools of PostgreSQL connections that fail fast, and that also work behind a pooler.
//
// A pooler such as PgBouncer gives each transaction whichever server connection is free. It accepts
// no settings when a connection starts, and a setting made for a session would reach other clients.
// Behind a pooler, the settings are therefore made anew in each transaction.
import { Kysely, PostgresDialect, type PostgresPool, type PostgresPoolClient } from 'kysely'
import pg from 'pg'
import { createUnavailableError } from '../../lib/errors.js'
import { type Queries, wrapIn503UnlessProgrammingError } from '../database.js'

const MAX_WAITING_QUERIES = 1000

/**
 * The SQLSTATE codes with which a connection pooler, such as PgBouncer, refuses a client that sends
 * session settings when it connects. They mean "protocol violation" and "feature not supported".
 */
const POOLER_REFUSALS = ['08P01', '0A000']

/**
 * A pattern for one setting in the `options` parameter of a PostgreSQL URL. A setting is written
 * `-c name=value` or `--name=value`. A space in the value is escaped with a backslash.
 */
const OPTION_SETTING = /(?<!\S)(?:-c\s*|--)([\w.-]+)=((?:\\.|\S)*)/g

interface PoolOptions {
  isPooled: boolean
  /** A callback that receives the driver's error for each query that fails. */
  onQueryError?: (error: unknown) => void
}

/**
 * Creates a query builder backed by a pool of PostgreSQL connections. The pool connects on first
 * use. When the database fails, the query rejects with a 503 error.
 */
export function createKyselyOnBoundedPool(wanted: pg.PoolConfig, options: PoolOptions): Queries {
  const { config, setUpSql } = options.isPooled
    ? movePoolSettingsToSetConfigSql(wanted)
    : { config: addReadCommittedOption(wanted), setUpSql: undefined }
  const types = new pg.TypeOverrides()
  types.setTypeParser(pg.types.builtins.INT8, Number)
  // `allowExitOnIdle` lets the process exit while idle connections are still open. Otherwise the
  // process could wait forever for a hung PostgreSQL to confirm that they are closed.
  const pool = new pg.Pool({ ...config, types, allowExitOnIdle: true })
  pool.on('error', ignoreConnectionError)
  pool.on('connect', (client) => client.on('error', ignoreConnectionError))

  const boundedPool: PostgresPool = {
    end: () => pool.end(),
    async connect() {
      if (pool.waitingCount >= MAX_WAITING_QUERIES) throw createUnavailableError('overloaded')
      try {
        return wrapClientToCloseAfterFailure(await pool.connect(), setUpSql, options)
      } catch (error) {
        throw wrapIn503UnlessProgrammingError(error)
      }
    },
  }
  return new Kysely({ dialect: new PostgresDialect({ pool: boundedPool }) })
}

/**
 * A listener for a connection's `error` event, which would crash the process if nothing listened.
 * It does not need to do anything, because the next query on the lost connection fails and reports
 * the problem.
 */
function ignoreConnectionError(): void {}

/**
 * Wraps a connection so that, once a query on it has failed, it is closed instead of being returned
 * to the pool. After a timeout the connection's state is unknown, and even a rollback might hang.
 */
function wrapClientToCloseAfterFailure(
  client: pg.PoolClient,
  setUpSql: string | undefined,
  { onQueryError }: PoolOptions,
): PostgresPoolClient {
  let failure: Error | undefined

  async function runQueryUnlessEarlierOneFailed(
    text: string,
    values: unknown[],
  ): Promise<pg.QueryResult> {
    if (failure) throw failure
    try {
      const needsSetUp = setUpSql !== undefined && client.getTransactionStatus() === 'I'
      return await (needsSetUp
        ? queryWithTransactionSettings(client, setUpSql, text, values)
        : client.query(text, values))
    } catch (error) {
      onQueryError?.(error)
      failure = wrapIn503UnlessProgrammingError(error)
      throw failure
    }
  }
  // The cast is needed because Kysely's type also has an overload of `query` that takes a cursor.
  // This server never uses that overload.
  return {
    query: runQueryUnlessEarlierOneFailed,
    release: () => client.release(failure),
  } as unknown as PostgresPoolClient
}

/**
 * Returns `config` with the isolation level set to read committed. This server's queries rely on
 * that level, and the database may have another default.
 */
function addReadCommittedOption(config: pg.PoolConfig): pg.PoolConfig {
  const isolation = '-c default_transaction_isolation=read\\ committed'
  return { ...config, options: `${config.options ?? ''} ${isolation}` }
}

/**
 * Finds out whether connections go through a pooler such as PgBouncer. It connects with two session
 * settings, and checks that both reached PostgreSQL. A pooler either refuses such a connection or
 * drops the settings.
 */
export async function isBehindPooler(config: pg.PoolConfig): Promise<boolean> {
  const client = new pg.Client(addReadCommittedOption(config)).on('error', ignoreConnectionError)
  try {
    await client.connect()
    const { rowCount } = await client.query(`select from pg_settings where source = 'client'
      and name in ('default_transaction_isolation', 'idle_in_transaction_session_timeout')`)
    return rowCount !== 2
  } catch (error) {
    if (error instanceof pg.DatabaseError && POOLER_REFUSALS.includes(error.code ?? '')) return true
    throw error
  } finally {
    void client.end()
  }
}

/**
 * Adapts a connection config for a pooler such as PgBouncer, which accepts no settings at
 * connection time. The timeouts, and the settings in the config's `options` string, are removed
 * from the returned config. They are returned instead as a SQL statement, `setUpSql`, which applies
 * them to one transaction.
 */
function movePoolSettingsToSetConfigSql(wanted: pg.PoolConfig): {
  config: pg.PoolConfig
  setUpSql: string
} {
  const { statement_timeout, lock_timeout, idle_in_transaction_session_timeout, ...config } = wanted
  const limits = { statement_timeout, lock_timeout, idle_in_transaction_session_timeout }
  const settings: [name: string, value: unknown][] = []
  for (const [, name = '', value = ''] of config.options?.matchAll(OPTION_SETTING) ?? []) {
    settings.push([name.replaceAll('-', '_'), value.replace(/\\(.)/g, '$1')])
  }
  settings.push(...Object.entries(limits).filter(([, value]) => value))
  const calls = settings.map(
    ([name, value]) =>
      `set_config(${pg.escapeLiteral(name)}, ${pg.escapeLiteral(String(value))}, true)`,
  )
  // The `options` string may contain text other than PostgreSQL settings. That text is still sent
  // when connecting, because a hosted pooler may use it to choose the database.
  const options = config.options?.replace(OPTION_SETTING, '').trim()
  return { config: { ...config, options, pipeline: true }, setUpSql: `select ${calls.join(', ')}` }
}

/**
 * Runs a statement on a connection that has no open transaction, and applies the settings in
 * `setUpSql`. If the statement begins a transaction, `setUpSql` runs right after it. Any other
 * statement is wrapped in a new transaction that starts with `setUpSql`. The statements are
 * pipelined, so together they take one round trip.
 */
async function queryWithTransactionSettings(
  client: pg.PoolClient,
  setUpSql: string,
  text: string,
  values: unknown[],
): Promise<pg.QueryResult> {
  const begin = 'begin isolation level read committed'
  if (/^(begin|start transaction)\b/.test(text)) {
    const [result] = await Promise.all([
      client.query(text === 'begin' ? begin : text),
      client.query(setUpSql),
    ])
    return result
  }
  const [, result] = await Promise.all([
    client.query(`${begin}; ${setUpSql}`),
    client.query(text, values),
    client.query('commit'),
  ])
  return result
}
