import { sql } from 'kysely'
import type { Database } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'

export type PdsAccountRow = Schema['pds_accounts']

/** How long an unfinished create keeps its name from other people. */
const RESERVATION_MS = 60 * 60_000

export class PdsAccountStore {
  readonly #database: Database

  constructor(database: Database) {
    this.#database = database
  }

  find(nameKey: string): Promise<PdsAccountRow | undefined> {
    const query = this.#database.read.selectFrom('pds_accounts').selectAll()
    return query.where('name_key', '=', nameKey).executeTakeFirst()
  }

  /** Undefined if someone else holds the name. An earlier attempt's password is kept. */
  async reserve(
    nameKey: string,
    creator: string,
    sealedPassword: string,
  ): Promise<PdsAccountRow | undefined> {
    const now = Date.now()
    const reservation = { reserved_by: creator, reserved_at: now }
    // `release` tells attempts apart by their time, so no two may share one.
    const later = sql<number>`case when pds_accounts.reserved_at < ${now} then ${now}
      else pds_accounts.reserved_at + 1 end`
    const query = this.#database.read
      .insertInto('pds_accounts')
      .values({ name_key: nameKey, sealed_password: sealedPassword, ...reservation })
      .onConflict((conflict) =>
        conflict
          .column('name_key')
          .doUpdateSet({ ...reservation, reserved_at: later })
          .where((eb) =>
            eb.or([
              eb('pds_accounts.reserved_by', '=', creator),
              eb('pds_accounts.reserved_at', '<', now - RESERVATION_MS),
            ]),
          ),
      )
      .returningAll()
    return (await this.#database.writeOne(query.compile())).rows[0]
  }

  /** Does nothing if another attempt has taken the reservation up since: it needs the password. */
  async release({ name_key, reserved_at }: PdsAccountRow): Promise<void> {
    const query = this.#database.read
      .deleteFrom('pds_accounts')
      .where((eb) => eb.and({ name_key, reserved_at }))
      .where('sealed_session', 'is', null)
    await this.#database.writeOne(query.compile())
  }

  async saveSession(nameKey: string, sealedSession: string): Promise<void> {
    const query = this.#database.read
      .updateTable('pds_accounts')
      .set({ sealed_session: sealedSession })
      .where('name_key', '=', nameKey)
    await this.#database.writeOne(query.compile())
  }
}
