// PostgreSQL: opening and upgrading the database, pools with time limits, and cures for a failed start.
import { Kysely, PostgresDialect, type PostgresPool, type PostgresPoolClient, sql } from 'kysely'
import pg from 'pg'
import { parseIntoClientConfig } from 'pg-connection-string'
import { OperatorError, unavailable } from '../lib/errors.js'
import { KeyedQueue } from '../lib/keyed-queue.js'
import { PROGRESS_MS } from './batch.js'
import { type Database, NoDatabase, type OpenOptions, type Queries } from './database.js'
import { assertKnownFormat, migrate, OldServerMayRun, readFormat } from './migrate.js'
import { TABLES } from './schema.js'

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

interface Server {
  /** What the URL says. */
  config: pg.ClientConfig
  isPooled: boolean
}

export async function openPostgres(url: string, options: OpenOptions): Promise<Database> {
  const config = parseUrl(url)
  const server = { config, isPooled: await isBehindPooler(config) }
  await prepare(server, options)
  const db = connect(server, { max: POOL_SIZE, ...(!options.patient && TIME_LIMITS) })
  // Its own connection, so that health checks do not queue behind a full pool.
  const probe = connect(server, { max: 1, ...TIME_LIMITS })
  const exclusive = new KeyedQueue({ maxWaiting: 1000, maxWaitMs: 4000 })
  let pinging: Promise<void> | undefined

  return {
    dialect: 'postgres',
    isPooled: server.isPooled,
    read: db,
    write: (job) => db.transaction().execute(job),
    writeExclusive: (job) =>
      exclusive.run('', () =>
        db.transaction().execute(async (trx) => {
          await sql`select from change_counter for update`.execute(trx)
          return job(trx)
        }),
      ),
    writeOne: (query) => db.executeQuery(query),
    ping() {
      pinging ??= assertKnownFormat(probe).finally(() => {
        pinging = undefined
      })
      return pinging
    },
    async close() {
      await Promise.all([db.destroy(), probe.destroy()])
    },
  }
}

function parseUrl(url: string): pg.ClientConfig {
  if (/^\w+:\/\/([^/?]*@)?[^/?@]*,[^/?@]*([/?]|$)|[?&]host=[^&]*(,|%2C)/i.test(url)) {
    throw new Error('it names several hosts. Give one, which always leads to the primary')
  }
  return { options: process.env.PGOPTIONS, ...parseIntoClientConfig(url) }
}

/** Checks that the database can be used, and upgrades it, in one transaction. */
async function prepare(server: Server, options: OpenOptions): Promise<void> {
  const pool = connect(server, { max: 1, ...IDLE_LIMIT })
  try {
    // On failure, closing the connection rolls back.
    await pool.connection().execute(async (db) => {
      await sql`begin`.execute(db)
      // Big tables take long, whatever limit the role or the URL has.
      await sql`set local statement_timeout = 0`.execute(db)
      await assertUtf8(db)
      const format = await readFormat(db, 'postgres')
      if (options.mustExist && !format.name) {
        throw new NoDatabase('of coves-appview where DATABASE_URL leads')
      }
      if (format.pending.length > 0 && options.upgrade !== 'never') {
        // An idle server holds no connection, so pg_stat_activity proves nothing.
        if (format.mustUpgradeAlone && options.upgrade !== 'always') {
          throw new OldServerMayRun('PostgreSQL cannot tell whether one is running')
        }
        await takeTurn(db, options)
        await migrate(db, 'postgres', options.onProgress)
      }
      if (options.mustWrite) await assertWritable(db)
      await sql`commit`.execute(db)
    })
  } finally {
    await pool.destroy()
  }
}

async function takeTurn(db: Queries, { onProgress }: OpenOptions): Promise<void> {
  const timer = setInterval(
    () => onProgress?.('waiting for another process to upgrade'),
    PROGRESS_MS,
  )
  await sql`select pg_advisory_xact_lock(${MIGRATION_LOCK})`
    .execute(db)
    .finally(() => clearInterval(timer))
}

async function assertUtf8(db: Queries): Promise<void> {
  const { rows } = await sql<{ server_encoding: string }>`show server_encoding`.execute(db)
  const encoding = rows[0]?.server_encoding
  // SQL_ASCII stores the bytes that it is given.
  if (encoding === 'UTF8' || encoding === 'SQL_ASCII') return
  throw new OperatorError(
    `DATABASE_URL names a database in ${encoding}, which cannot hold everyone's text. Make one with: createdb --encoding=UTF8 --locale=C --template=template0 <name>. Move any rows with pg_dump and pg_restore`,
  )
}

/** Fails as the first write would: on a standby, or with too few rights. */
async function assertWritable(db: Queries): Promise<void> {
  await sql`delete from server_settings where false`.execute(db)
  const { rows } = await sql<{ name: string }>`
    select distinct name
    from unnest(${Object.keys(TABLES)}::text[]) as name,
      unnest('{select,insert,update,delete}'::text[]) as privilege
    where not has_table_privilege(to_regclass(name), privilege) order by name`.execute(db)
  if (rows.length === 0) return
  const tables = rows.map(({ name }) => name).join(', ')
  throw new Error(`this role may not read and write ${tables}. ${RIGHTS}`)
}

function connect({ config: fromUrl, isPooled }: Server, limits: pg.PoolConfig): Queries {
  const wanted = { ...limits, ...fromUrl }
  const { config, setUp } = isPooled ? forPooler(wanted) : { config: forServer(wanted), setUp: '' }
  const types = new pg.TypeOverrides()
  types.setTypeParser(pg.types.builtins.INT8, Number)
  const pool = new pg.Pool({
    ...config,
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    keepAlive: true,
    // `end()` waits for a reply that a hung server never sends, which would hold up the exit.
    allowExitOnIdle: true,
    types,
  })
  // A dropped connection fails the query that meets it. Unheard, the event would end the process.
  const ignore = () => {}
  pool.on('error', ignore).on('connect', (client) => client.on('error', ignore))

  const failFast: PostgresPool = {
    end: () => pool.end(),
    async connect() {
      if (pool.waitingCount >= MAX_WAITING) throw unavailable('overloaded')
      try {
        return discardOnFailure(await pool.connect(), setUp)
      } catch (error) {
        throw unavailable('store_unavailable', error)
      }
    },
  }
  return new Kysely({ dialect: new PostgresDialect({ pool: failFast }) })
}

/** After a timeout a connection's state is unknown: even a rollback might hang. Closing it is safe. */
function discardOnFailure(client: pg.PoolClient, setUp: string): PostgresPoolClient {
  let failure: Error | undefined
  async function query(text: string, values: unknown[]): Promise<pg.QueryResult> {
    if (failure) throw failure
    try {
      return await (setUp && client.getTransactionStatus() === 'I'
        ? queryWithSetUp(client, setUp, text, values)
        : client.query(text, values))
    } catch (error) {
      failure = unavailable('store_unavailable', error)
      throw failure
    }
  }
  // The cast leaves out cursors, which nothing here uses.
  return { query, release: () => client.release(failure) } as unknown as PostgresPoolClient
}

/** Every query here relies on read committed, whatever the database's default is. */
function forServer(config: pg.PoolConfig): pg.PoolConfig {
  const isolation = '-c default_transaction_isolation=read\\ committed'
  return { ...config, options: `${config.options ?? ''} ${isolation}` }
}

// A pooler such as PgBouncer lends each transaction whichever server connection is free. So it takes
// no settings at the start of a connection, and one that is set for a session would reach strangers.

/** Whether the settings that a connection starts with are refused, or fail to arrive. */
async function isBehindPooler(config: pg.ClientConfig): Promise<boolean> {
  const client = new pg.Client({
    ...forServer({ ...TIME_LIMITS, ...config, ...IDLE_LIMIT }),
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
  }).on('error', () => {})
  try {
    await client.connect()
    const { rowCount } = await client.query(`select from pg_settings where source = 'client'
      and name in ('default_transaction_isolation', 'idle_in_transaction_session_timeout')`)
    return rowCount !== 2
  } catch (error) {
    // A protocol violation, or a feature that is not supported.
    if (['08P01', '0A000'].includes((error as pg.DatabaseError).code ?? '')) return true
    throw error
  } finally {
    void client.end()
  }
}

/** `-c name=value` or `--name=value`, where a backslash escapes a space. */
const OPTION = /(?<!\S)(?:-c\s*|--)([\w.-]+)=((?:\\.|\S)*)/g

/** Moves the time limits and the URL's `options` into a statement that sets them for a transaction. */
function forPooler(wanted: pg.PoolConfig): { config: pg.PoolConfig; setUp: string } {
  const { statement_timeout, lock_timeout, idle_in_transaction_session_timeout, ...config } = wanted
  const settings: [string, unknown][] = []
  const options = config.options?.replace(OPTION, (_, name: string, value: string) => {
    settings.push([name.replaceAll('-', '_'), value.replace(/\\(.)/g, '$1')])
    return ''
  })
  const limits = { statement_timeout, lock_timeout, idle_in_transaction_session_timeout }
  settings.push(...Object.entries(limits).filter(([, value]) => value))
  const calls = settings.map(
    (pair) => `set_config(${pair.map((part) => pg.escapeLiteral(String(part)))}, true)`,
  )
  // What is no setting may tell a hosted pooler which database is meant.
  return {
    config: { ...config, options: options?.trim(), pipeline: true },
    setUp: `select ${calls}`,
  }
}

/** Starts a transaction, or wraps a lone statement in one. Pipelined, that is one round trip. */
async function queryWithSetUp(
  client: pg.PoolClient,
  setUp: string,
  text: string,
  values: unknown[],
): Promise<pg.QueryResult> {
  const begin = 'begin isolation level read committed'
  if (/^(begin|start transaction)\b/.test(text)) {
    return (
      await Promise.all([client.query(text === 'begin' ? begin : text), client.query(setUp)])
    )[0]
  }
  const [, result] = await Promise.all([
    client.query(`${begin}; ${setUp}`),
    client.query(text, values),
    client.query('commit'),
  ])
  return result
}

const UNCHECKED = 'uselibpqcompat=true&sslmode=require'
const RIGHTS =
  'The role needs CONNECT on the database, USAGE and CREATE on the schema, and must own the tables'

/** By the error's code where there is one, else by the words of pg, PostgreSQL or PgBouncer. */
const CURES: [RegExp, string][] = [
  [
    /SELF_SIGNED_CERT|UNABLE_TO_(VERIFY_LEAF|GET_ISSUER)|CERT_SIGNATURE_FAILURE/,
    `Add sslrootcert=<the file of its CA> to the URL, or ${UNCHECKED} to encrypt without checking the certificate`,
  ],
  [
    /ERR_TLS_CERT_ALTNAME_INVALID/,
    'Use the host name in the certificate, or add uselibpqcompat=true&sslmode=verify-ca and sslrootcert=<the file of its CA> to the URL',
  ],
  [
    /CERT_HAS_EXPIRED|CERT_NOT_YET_VALID/,
    `Renew the certificate, or put ${UNCHECKED} in the URL, with no sslrootcert, to encrypt without checking it`,
  ],
  [/does not support SSL/, 'Turn TLS on there, or put sslmode=disable in the URL'],
  [
    /SSL (connection is )?required|pg_hba\.conf.*(no encryption|SSL off)/i,
    'If it takes only TLS, put sslmode=verify-full in the URL',
  ],
  [
    /valid client certificate|ALERT_(CERTIFICATE_REQUIRED|UNKNOWN_CA)/,
    'Add sslcert=<file> and sslkey=<file> to the URL, for a client certificate that it trusts',
  ],
  [
    /^(ENOENT|EACCES|EISDIR) .*, (open|read)\b/,
    "The URL's sslrootcert, sslcert and sslkey must name files that this user can read",
  ],
  [/startup parameter.*options/, 'Behind a pooler, put options in the URL, and not in PGOPTIONS'],
  [/no schema has been selected/, `Create the schema that search_path names. ${RIGHTS}`],
  [/^42501 /, RIGHTS],
  [
    /^(28000|28P01) |password must be a string/,
    "Check the URL's user and password, and pg_hba.conf",
  ],
  [/^3D000 /, 'Create it, or correct its name in the URL'],
  [
    /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN) |timeout expired/,
    "Check the URL's host and port, and that PostgreSQL is running",
  ],
  [/^25006 /, 'Name the primary, and a role whose default_transaction_read_only is off'],
]

/** What the operator can do about a failure to open PostgreSQL, if that is known. */
export function cureFor(error: Error): string | undefined {
  if (error.cause instanceof Error) return cureFor(error.cause)
  const text = `${(error as NodeJS.ErrnoException).code} ${error.message}`
  return CURES.find(([pattern]) => pattern.test(text))?.[1]
}
