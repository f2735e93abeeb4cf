// Pools of PostgreSQL connections that fail fast, and that also work behind a pooler.
//
// A pooler such as PgBouncer gives each transaction whichever server connection is free. It accepts
// no settings when a connection starts, and a setting made for a session would reach other clients.
// Behind a pooler, the settings are therefore made anew in each transaction.
import { Kysely, PostgresDialect, type PostgresPool, type PostgresPoolClient } from 'kysely'
import pg from 'pg'
import { createUnavailableError } from '../../lib/errors.js'
import { type Queries, toStoreError } from '../database.js'

const MAX_WAITING_QUERIES = 1000

/** The SQLSTATE codes for a protocol violation and for a feature that is not supported. */
const POOLER_REFUSALS = ['08P01', '0A000']

/** A setting in `options`: `-c name=value` or `--name=value`, where a backslash escapes a space. */
const OPTION_SETTING = /(?<!\S)(?:-c\s*|--)([\w.-]+)=((?:\\.|\S)*)/g

interface PoolOptions {
  isPooled: boolean
  /** Receives the driver's error for each query that fails. */
  onQueryError?: (error: unknown) => void
}

/** Creates a pool that connects when it is first used. Each failure of the database is a 503. */
export function createPool(wanted: pg.PoolConfig, options: PoolOptions): Queries {
  const { config, setUpSql } = options.isPooled
    ? moveSettingsToSql(wanted)
    : { config: requireReadCommitted(wanted), setUpSql: undefined }
  const types = new pg.TypeOverrides()
  types.setTypeParser(pg.types.builtins.INT8, Number)
  // Idle connections must not delay the exit, because a hung server never confirms their closing.
  const pool = new pg.Pool({ ...config, types, allowExitOnIdle: true })
  pool.on('error', ignoreConnectionError)
  pool.on('connect', (client) => client.on('error', ignoreConnectionError))

  const boundedPool: PostgresPool = {
    end: () => pool.end(),
    async connect() {
      if (pool.waitingCount >= MAX_WAITING_QUERIES) throw createUnavailableError('overloaded')
      try {
        return wrapClient(await pool.connect(), setUpSql, options)
      } catch (error) {
        throw toStoreError(error)
      }
    },
  }
  return new Kysely({ dialect: new PostgresDialect({ pool: boundedPool }) })
}

/** A lost connection also fails its next query. Without a listener, the event would end the process. */
function ignoreConnectionError(): void {}

/**
 * Wraps a connection so that it is closed, and not reused, once a query on it has failed. After a
 * timeout its state is unknown, and even a rollback might hang.
 */
function wrapClient(
  client: pg.PoolClient,
  setUpSql: string | undefined,
  { onQueryError }: PoolOptions,
): PostgresPoolClient {
  let failure: Error | undefined

  async function query(text: string, values: unknown[]): Promise<pg.QueryResult> {
    if (failure) throw failure
    try {
      const needsSetUp = setUpSql !== undefined && client.getTransactionStatus() === 'I'
      return await (needsSetUp
        ? queryWithSetUp(client, setUpSql, text, values)
        : client.query(text, values))
    } catch (error) {
      onQueryError?.(error)
      failure = toStoreError(error)
      throw failure
    }
  }
  // The cast leaves out the form of `query` that takes a cursor, which this server never uses.
  return { query, release: () => client.release(failure) } as unknown as PostgresPoolClient
}

/** Sets the isolation level that all of this server's queries rely on, whatever the default is. */
function requireReadCommitted(config: pg.PoolConfig): pg.PoolConfig {
  const isolation = '-c default_transaction_isolation=read\\ committed'
  return { ...config, options: `${config.options ?? ''} ${isolation}` }
}

/**
 * Connects once to find out whether a pooler stands in front of PostgreSQL. A pooler either
 * refuses the settings that a connection starts with, or does not pass them on.
 */
export async function isBehindPooler(config: pg.PoolConfig): Promise<boolean> {
  const client = new pg.Client(requireReadCommitted(config)).on('error', ignoreConnectionError)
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

/** Moves the time limits and the URL's `options` into a statement that sets them for one transaction. */
function moveSettingsToSql(wanted: pg.PoolConfig): { config: pg.PoolConfig; setUpSql: string } {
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
  // The rest of `options` is still sent, because a hosted pooler may pick the database by it.
  const options = config.options?.replace(OPTION_SETTING, '').trim()
  return { config: { ...config, options, pipeline: true }, setUpSql: `select ${calls.join(', ')}` }
}

/**
 * Runs `setUpSql` at the start of a transaction. A statement that does not begin a transaction gets
 * one of its own. The statements are pipelined, so together they take one round trip.
 */
async function queryWithSetUp(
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
