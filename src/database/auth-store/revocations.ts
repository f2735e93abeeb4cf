import { hash } from 'node:crypto'
import { sql } from 'kysely'
import { ExpiryClock } from '../../auth/stores/expiry-clock.js'
import type { Revocation, RevocationStore } from '../../auth/stores/store.js'
import { batchCalls, precompile, selectJsonValues } from '../batch.js'
import type { Database, Queries } from '../database.js'
import { logChange, toErasedName } from './changes.js'

const COLUMNS = ['id', 'subject', 'kind', 'revoked_at as revokedAt'] as const

/** `subject` is a DID, or the URL of a blocked issuer or PDS. */
export type RevocationRow = Revocation & { subject: string }

/** Keeps sign-outs and blocks in the `revocations` table. */
export class SqlRevocationStore implements RevocationStore {
  /** Returns a DID's revocations, and any report that its account is inactive. */
  readonly of: RevocationStore['of']
  readonly #database: Database

  constructor(database: Database) {
    const { read: db, dialect } = database
    this.#database = database
    // The status `blocked` is the indexer's copy of a block, and is not a report about the account.
    const select = precompile<{ names: string }, RevocationRow>(({ names }) => ({
      compile: () =>
        sql<RevocationRow>`select id, subject, kind, revoked_at as "revokedAt" from revocations
          where subject in ${selectJsonValues(dialect, names)}
          union all select status, did, 'inactive', since from inactive_accounts
          where did in ${selectJsonValues(dialect, names)} and status != 'blocked'`.compile(db),
    }))
    this.of = batchCalls(async (dids: string[]) => {
      // Erasing a user's data keeps their revocations, under a hash of the DID.
      const namesByDid = dids.map((did) => [did, toErasedName(did)])
      const { rows } = await db.executeQuery(select({ names: JSON.stringify(namesByDid.flat()) }))
      return namesByDid.map((names) => rows.filter(({ subject }) => names.includes(subject)))
    })
  }

  async blockedServers(): Promise<string[]> {
    const blocks = this.#selectAll().where('kind', '=', 'block').where('subject', 'like', 'http%')
    return (await blocks.execute()).map(({ subject }) => subject)
  }

  list(): Promise<RevocationRow[]> {
    return this.#selectAll().orderBy('revoked_at').execute()
  }

  async addToken(
    did: string,
    tokenId: string,
    expiresAt: number | null,
    limit = Number.POSITIVE_INFINITY,
  ): Promise<RevocationRow | undefined> {
    const expiryTime = await getExpiryTime(this.#database)
    return this.#writeChange(did, async (db) => {
      await db
        .deleteFrom('revocations')
        .where('subject', '=', did)
        .where('expires_at', '<', expiryTime)
        .execute()
      const { count } = await db
        .selectFrom('revocations')
        .select((eb) => eb.fn.countAll<number>().as('count'))
        .where((eb) => eb.and({ subject: did, kind: 'token' }))
        .executeTakeFirstOrThrow()
      if (count >= limit) return undefined
      return upsertRevocation(db, 'token', did, { id: tokenId, expiresAt })
    })
  }

  addAll(did: string, at = Date.now()): Promise<RevocationRow> {
    return this.#writeChange(did, (db) => upsertRevocation(db, 'all', did, { at }))
  }

  addBlock(didOrUrl: string): Promise<RevocationRow> {
    return this.#writeChange(null, (db) => upsertRevocation(db, 'block', didOrUrl))
  }

  remove(id: string): Promise<RevocationRow | undefined> {
    return this.#writeChange(null, (db) =>
      db.deleteFrom('revocations').where('id', '=', id).returning(COLUMNS).executeTakeFirst(),
    )
  }

  #selectAll() {
    return this.#database.read.selectFrom('revocations').select(COLUMNS)
  }

  /** Runs a write, and tells every process to reread this DID's rows, or all rows if `did` is null. */
  #writeChange<T>(did: string | null, write: (db: Queries) => Promise<T>): Promise<T> {
    return this.#database.write(async (db) => {
      // The change is logged first, because that takes a lock which makes concurrent writes wait.
      await logChange(db, did)
      return write(db)
    })
  }
}

/** Stores a revocation. Repeating a sign-out or a block updates its row, since the id is the same. */
function upsertRevocation(
  db: Queries,
  kind: 'token' | 'all' | 'block',
  subject: string,
  options: { id?: string; at?: number; expiresAt?: number | null } = {},
): Promise<RevocationRow> {
  const { at = Date.now(), expiresAt = null } = options
  const { id = hash('sha256', `${kind} ${subject}`, 'hex').slice(0, 32) } = options
  // The later time wins, so that a replica with a slow clock cannot undo part of a sign-out.
  const laterTime = sql<number>`case when revocations.revoked_at > excluded.revoked_at
    then revocations.revoked_at else excluded.revoked_at end`
  return db
    .insertInto('revocations')
    .values({ id, subject, kind, revoked_at: at, expires_at: expiresAt })
    .onConflict((conflict) => conflict.column('id').doUpdateSet({ revoked_at: laterTime }))
    .returning(COLUMNS)
    .executeTakeFirstOrThrow()
}

const expiryClocks = new WeakMap<Database, ExpiryClock>()

/**
 * Returns the epoch second before which replay records and revocations may be deleted. PostgreSQL's
 * clock must have passed it too, so that a replica whose clock is fast cannot delete the records of
 * tokens that the other replicas still accept.
 */
export async function getExpiryTime(database: Database): Promise<number> {
  const clock = expiryClocks.get(database) ?? new ExpiryClock()
  expiryClocks.set(database, clock)
  if (database.dialect === 'sqlite') return clock.getSeconds()
  const query = sql<{ now: number }>`select floor(extract(epoch from now()))::bigint as now`
  const { rows } = await query.execute(database.read)
  return Math.min(clock.getSeconds(), ...rows.map(({ now }) => now))
}
