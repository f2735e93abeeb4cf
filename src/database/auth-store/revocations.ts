import { hash } from 'node:crypto'
import { sql } from 'kysely'
import type { Revocation, RevocationStore } from '../../auth/stores/store.js'
import { batched, jsonValues, precompile } from '../batch.js'
import type { Database, Queries } from '../database.js'
import { erasedName, logChange } from './changes.js'

const COLUMNS = ['id', 'subject', 'kind', 'revoked_at as revokedAt'] as const

/** `subject` is a DID, or an issuer's or PDS's URL. */
export type RevocationRow = Revocation & { subject: string }

export class SqlRevocationStore implements RevocationStore {
  readonly of: RevocationStore['of']
  readonly #database: Database

  constructor(database: Database) {
    const { read: db, dialect } = database
    this.#database = database
    const select = precompile<{ names: string }, RevocationRow>(({ names }) => ({
      compile: () =>
        sql<RevocationRow>`select id, subject, kind, revoked_at as "revokedAt" from revocations
          where subject in ${jsonValues(dialect, names)}
          union all select status, did, 'inactive', since from inactive_accounts
          where did in ${jsonValues(dialect, names)} and status != 'blocked'`.compile(db),
    }))
    this.of = batched(async (dids: string[]) => {
      const names = dids.map((did) => [did, erasedName(did)])
      const { rows } = await db.executeQuery(select({ names: JSON.stringify(names.flat()) }))
      return names.map((pair) => rows.filter(({ subject }) => pair.includes(subject)))
    })
  }

  async blockedServers(): Promise<string[]> {
    const blocks = this.#select().where('kind', '=', 'block').where('subject', 'like', 'http%')
    return (await blocks.execute()).map(({ subject }) => subject)
  }

  list(): Promise<RevocationRow[]> {
    return this.#select().orderBy('revoked_at').execute()
  }

  addToken(
    did: string,
    tokenId: string,
    expiresAt: number | null,
    limit = Number.POSITIVE_INFINITY,
  ): Promise<RevocationRow | undefined> {
    return this.#change(did, async (db) => {
      const now = Math.floor(Date.now() / 1000)
      await db
        .deleteFrom('revocations')
        .where('subject', '=', did)
        .where('expires_at', '<', now)
        .execute()
      const { count } = await db
        .selectFrom('revocations')
        .select((eb) => eb.fn.countAll<number>().as('count'))
        .where((eb) => eb.and({ subject: did, kind: 'token' }))
        .executeTakeFirstOrThrow()
      return count < limit ? upsert(db, 'token', did, { id: tokenId, expiresAt }) : undefined
    })
  }

  addAll(did: string, at = Date.now()): Promise<RevocationRow> {
    return this.#change(did, (db) => upsert(db, 'all', did, { at }))
  }

  addBlock(didOrIssuer: string): Promise<RevocationRow> {
    return this.#change(null, (db) => upsert(db, 'block', didOrIssuer))
  }

  remove(id: string): Promise<RevocationRow | undefined> {
    return this.#change(null, (db) =>
      db.deleteFrom('revocations').where('id', '=', id).returning(COLUMNS).executeTakeFirst(),
    )
  }

  #select() {
    return this.#database.read.selectFrom('revocations').select(COLUMNS)
  }

  /** A null `did` has every process read all its callers' rows again. */
  #change<T>(did: string | null, job: (db: Queries) => Promise<T>): Promise<T> {
    return this.#database.write(async (db) => {
      // First, so that its lock also makes changes take turns.
      await logChange(db, did)
      return job(db)
    })
  }
}

function upsert(
  db: Queries,
  kind: 'token' | 'all' | 'block',
  subject: string,
  options: { id?: string; at?: number; expiresAt?: number | null } = {},
): Promise<RevocationRow> {
  const { at = Date.now(), expiresAt = null } = options
  const { id = hash('sha256', `${kind} ${subject}`, 'hex').slice(0, 32) } = options
  return db
    .insertInto('revocations')
    .values({ id, subject, kind, revoked_at: at, expires_at: expiresAt })
    .onConflict((conflict) =>
      conflict.column('id').doUpdateSet((eb) => ({
        // A replica with a slow clock must not move a cut-off back.
        revoked_at: eb
          .case()
          .when('revocations.revoked_at', '>', at)
          .then(eb.ref('revocations.revoked_at'))
          .else(eb.ref('excluded.revoked_at'))
          .end(),
      })),
    )
    .returning(COLUMNS)
    .executeTakeFirstOrThrow()
}
