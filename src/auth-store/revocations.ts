import { hash } from 'node:crypto'
import type { Revocation, RevocationStore } from '../auth/store.js'
import type { Database, Queries } from '../database/database.js'
import { readSetting, renewSetting } from '../database/settings.js'

const COLUMNS = ['id', 'subject', 'kind', 'revoked_at as revokedAt'] as const

export class SqlRevocationStore implements RevocationStore {
  readonly #database: Database

  constructor(database: Database) {
    this.#database = database
  }

  version(): Promise<string | undefined> {
    return readSetting(this.#database.read, 'revocations_version')
  }

  of(subject: string): Promise<Revocation[]> {
    return this.#select().where('subject', '=', subject).execute()
  }

  list(): Promise<Revocation[]> {
    return this.#select().orderBy('revoked_at').execute()
  }

  addToken(
    did: string,
    tokenId: string,
    expiresAt: number | null,
    limit = Number.POSITIVE_INFINITY,
  ): Promise<Revocation | undefined> {
    return this.#change(async (db) => {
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

  addAll(did: string, at = Date.now()): Promise<Revocation> {
    return this.#change((db) => upsert(db, 'all', did, { at }))
  }

  addBlock(didOrIssuer: string): Promise<Revocation> {
    return this.#change((db) => upsert(db, 'block', didOrIssuer))
  }

  remove(id: string): Promise<Revocation | undefined> {
    return this.#change((db) =>
      db.deleteFrom('revocations').where('id', '=', id).returning(COLUMNS).executeTakeFirst(),
    )
  }

  #select() {
    return this.#database.read.selectFrom('revocations').select(COLUMNS)
  }

  #change<T>(job: (db: Queries) => Promise<T>): Promise<T> {
    return this.#database.write(async (db) => {
      // First, so that its lock also makes changes take turns.
      await renewSetting(db, 'revocations_version')
      return job(db)
    })
  }
}

function upsert(
  db: Queries,
  kind: Revocation['kind'],
  subject: string,
  options: { id?: string; at?: number; expiresAt?: number | null } = {},
): Promise<Revocation> {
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
