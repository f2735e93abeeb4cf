import { hash } from 'node:crypto'
import { sql } from 'kysely'
import { ExpiryClock } from '../../auth/stores/expiry-clock.js'
import type { Revocation, RevocationStore } from '../../auth/stores/store.js'
import { createBatchedFunction, precompileQuery, selectValuesFromJsonArray } from '../batch.js'
import type { Database, Queries } from '../database.js'
import { appendToIdentityChangeLog, hashErasedDid } from './changes.js'

const COLUMNS = ['id', 'subject', 'kind', 'revoked_at as revokedAt'] as const

/**
 * A stored revocation or block. `subject` is what it applies to: a DID, or the URL of a blocked
 * issuer or PDS.
 */
export type RevocationRow = Revocation & { subject: string }

/**
 * Reads and writes the `revocations` table. A row revokes one token, revokes all of a DID's tokens,
 * or records that the operator has blocked a DID or a server.
 */
export class SqlRevocationStore implements RevocationStore {
  /**
   * Returns a DID's revocations. If the account is stored as inactive, the list also has an entry
   * of the kind `inactive`.
   */
  readonly of: RevocationStore['of']
  readonly #database: Database

  constructor(database: Database) {
    const { read: db, dialect } = database
    this.#database = database
    // Rows of `inactive_accounts` with the status `blocked` are left out. Such a row does not mean
    // that the account is inactive. It only repeats an operator's block, which this query already
    // reads from the `revocations` table.
    const select = precompileQuery<{ names: string }, RevocationRow>(({ names }) => ({
      compile: () =>
        sql<RevocationRow>`select id, subject, kind, revoked_at as "revokedAt" from revocations
          where subject in ${selectValuesFromJsonArray(dialect, names)}
          union all select status, did, 'inactive', since from inactive_accounts
          where did in ${selectValuesFromJsonArray(dialect, names)} and status != 'blocked'`.compile(
          db,
        ),
    }))
    this.of = createBatchedFunction(async (dids: string[]) => {
      // Also look under a hash of each DID, because that is where the revocations are kept after a
      // user's data has been erased.
      const namesByDid = dids.map((did) => [did, hashErasedDid(did)])
      const { rows } = await db.executeQuery(select({ names: JSON.stringify(namesByDid.flat()) }))
      return namesByDid.map((names) => rows.filter(({ subject }) => names.includes(subject)))
    })
  }

  async blockedServers(): Promise<string[]> {
    const blocks = this.#selectRevocations()
      .where('kind', '=', 'block')
      .where('subject', 'like', 'http%')
    return (await blocks.execute()).map(({ subject }) => subject)
  }

  listRevocations(): Promise<RevocationRow[]> {
    return this.#selectRevocations().orderBy('revoked_at').execute()
  }

  async addToken(
    did: string,
    tokenId: string,
    expiresAt: number | null,
    limit = Number.POSITIVE_INFINITY,
  ): Promise<RevocationRow | undefined> {
    const expiryTime = await readEpochSecondsForExpiry(this.#database)
    return this.#logIdentityChangeThenWrite(did, async (db) => {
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
    return this.#logIdentityChangeThenWrite(did, (db) => upsertRevocation(db, 'all', did, { at }))
  }

  blockDidOrServer(didOrUrl: string): Promise<RevocationRow> {
    return this.#logIdentityChangeThenWrite(null, (db) => upsertRevocation(db, 'block', didOrUrl))
  }

  deleteRevocation(id: string): Promise<RevocationRow | undefined> {
    return this.#logIdentityChangeThenWrite(null, (db) =>
      db.deleteFrom('revocations').where('id', '=', id).returning(COLUMNS).executeTakeFirst(),
    )
  }

  #selectRevocations() {
    return this.#database.read.selectFrom('revocations').select(COLUMNS)
  }

  /**
   * Runs the `write` callback in a transaction, and tells every server process to drop its cached
   * revocations for the given DID. A null DID stands for all DIDs.
   */
  #logIdentityChangeThenWrite<T>(
    did: string | null,
    write: (db: Queries) => Promise<T>,
  ): Promise<T> {
    return this.#database.write(async (db) => {
      // `appendToIdentityChangeLog` is called first because it takes a lock. The lock makes other
      // writes to the `revocations` table wait until this transaction ends.
      await appendToIdentityChangeLog(db, did)
      return write(db)
    })
  }
}

/**
 * Stores a revocation or a block. By default the id is a hash of `kind` and `subject`, so repeating
 * a revocation updates the existing row instead of adding another.
 */
function upsertRevocation(
  db: Queries,
  kind: 'token' | 'all' | 'block',
  subject: string,
  options: { id?: string; at?: number; expiresAt?: number | null } = {},
): Promise<RevocationRow> {
  const { at = Date.now(), expiresAt = null } = options
  const { id = hash('sha256', `${kind} ${subject}`, 'hex').slice(0, 32) } = options
  // If the row exists, keep the later `revoked_at`. Otherwise a process with a slow clock could
  // move the time back, and make some revoked tokens valid again.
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
 * Returns the current time in epoch seconds, for deciding which revocations and records of used
 * tokens have expired and may be deleted. With PostgreSQL the result is the earlier of this
 * process's time and the database's time. Otherwise a process with a fast clock could delete the
 * records of tokens that other processes still accept.
 */
export async function readEpochSecondsForExpiry(database: Database): Promise<number> {
  const clock = expiryClocks.get(database) ?? new ExpiryClock()
  expiryClocks.set(database, clock)
  if (database.dialect === 'sqlite') return clock.getNowSecondsIgnoringRecentJump()
  const query = sql<{ now: number }>`select floor(extract(epoch from now()))::bigint as now`
  const { rows } = await query.execute(database.read)
  return Math.min(clock.getNowSecondsIgnoringRecentJump(), ...rows.map(({ now }) => now))
}
