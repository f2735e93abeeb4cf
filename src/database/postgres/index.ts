import { sql } from 'kysely'
import { KeyedQueue } from '../../net/keyed-queue.js'
import { type Database, NoDatabase, type OpenOptions } from '../database.js'
import { isBlank, migrate } from '../migrate.js'
import { connect, IDLE_LIMIT, type Server, TIME_LIMITS } from './pool.js'
import { isBehindPooler } from './pooler.js'

const POOL_SIZE = 10
const MIGRATION_LOCK = 0x636f766573

export async function openPostgres(url: string, options: OpenOptions): Promise<Database> {
  const server = { url, isPooled: await isBehindPooler(url) }
  await migrateOnce(server, options)
  const db = connect(server, { max: POOL_SIZE, ...(!options.patient && TIME_LIMITS) })
  // Its own connection, so that health checks do not queue behind a full pool.
  const probe = connect(server, { max: 1, ...TIME_LIMITS })
  const exclusive = new KeyedQueue({ maxWaiting: 1000, maxWaitMs: 4000 })
  let pinging: Promise<unknown> | undefined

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

async function migrateOnce(server: Server, { mustExist }: OpenOptions): Promise<void> {
  const db = connect(server, { max: 1, ...IDLE_LIMIT })
  try {
    // On failure, closing the connection rolls back.
    await db.connection().execute(async (connection) => {
      await sql`begin`.execute(connection)
      // Big tables take long, whatever limit the role or the URL has.
      await sql`set local statement_timeout = 0`.execute(connection)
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
