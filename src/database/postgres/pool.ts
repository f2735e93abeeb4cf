import { Kysely, PostgresDialect, type PostgresPool, type PostgresPoolClient } from 'kysely'
import pg from 'pg'
import { unavailable } from '../../errors.js'
import type { Queries } from '../database.js'
import { PoolerClient } from './pooler.js'

const MAX_WAITING = 1000
const CONNECT_TIMEOUT_MS = 2000

/** Frees the locks of a replica that vanished in mid-transaction. */
export const IDLE_LIMIT: pg.PoolConfig = { idle_in_transaction_session_timeout: 5000 }

export const TIME_LIMITS: pg.PoolConfig = {
  ...IDLE_LIMIT,
  statement_timeout: 2000,
  // For a server that has hung, and so cannot enforce the limit above.
  query_timeout: 2500,
}

export interface Server {
  url: string
  /** Whether a pooler such as PgBouncer stands in front. */
  isPooled: boolean
}

export function connect({ url, isPooled }: Server, config: pg.PoolConfig): Queries {
  const types = new pg.TypeOverrides()
  types.setTypeParser(pg.types.builtins.INT8, Number)
  const pool = new pg.Pool({
    Client: isPooled ? PoolerClient : pg.Client,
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
      return await (client instanceof PoolerClient
        ? client.run(text, values)
        : client.query(text, values))
    } catch (error) {
      failure = unavailable('store_unavailable', error)
      throw failure
    }
  }
  return { query, release: () => client.release(failure) } as unknown as PostgresPoolClient
}
