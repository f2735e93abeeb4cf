import { sql } from 'kysely'
import { changedRows, type Database } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'

export type PdsAccountRow = Schema['pds_accounts']

/** How long an unfinished create keeps its name from other people. */
const RESERVATION_MS = 60 * 60_000
const PAGE = 200

export class PdsAccountStore {
  readonly #database: Database

  constructor(database: Database) {
    this.#database = database
  }

  find(nameKey: string): Promise<PdsAccountRow | undefined> {
    const query = this.#database.read.selectFrom('pds_accounts').selectAll()
    return query.where('name_key', '=', nameKey).executeTakeFirst()
  }

  /** The account of a community, or of a deleted one. */
  findByDid(did: string): Promise<PdsAccountRow | undefined> {
    const query = this.#database.read.selectFrom('pds_accounts').selectAll()
    const name = this.#holders().select('name_key').where('did', '=', did)
    return query.where('name_key', 'in', name).executeTakeFirst()
  }

  /** Undefined if the create is unfinished. */
  async didOf(nameKey: string): Promise<string | undefined> {
    const query = this.#holders().select('did').where('name_key', '=', nameKey)
    return (await query.executeTakeFirst())?.did
  }

  async *all(order: 'asc' | 'desc'): AsyncGenerator<PdsAccountRow> {
    const first = this.#database.read
      .selectFrom('pds_accounts')
      .selectAll()
      .orderBy('name_key', order)
      .limit(PAGE)
    for (let page = first; ; ) {
      const rows = await page.execute()
      yield* rows
      const last = rows[PAGE - 1]
      if (!last) return
      page = first.where('name_key', order === 'asc' ? '>' : '<', last.name_key)
    }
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
    await this.forget({ name_key, reserved_at, sealed_session: null })
  }

  /** Deletes the row, if it still has these values. */
  async forget(row: Partial<PdsAccountRow>): Promise<void> {
    const query = this.#database.read.deleteFrom('pds_accounts').where((eb) => eb.and(row))
    await this.#database.writeOne(query.compile())
  }

  /** False if the row no longer has the values of `before`. */
  async change(before: Partial<PdsAccountRow>, after: Partial<PdsAccountRow>): Promise<boolean> {
    const query = this.#database.read
      .updateTable('pds_accounts')
      .set(after)
      .where((eb) => eb.and(before))
    return changedRows(await this.#database.writeOne(query.compile()))
  }

  /** A `did:web` community has no account, even if an abandoned create had its name. */
  #holders() {
    const db = this.#database.read
    const from = (table: 'communities' | 'deleted_communities') =>
      db.selectFrom(table).select(['did', 'name_key']).where('did', 'not like', 'did:web:%')
    return db.selectFrom(from('communities').unionAll(from('deleted_communities')).as('holders'))
  }
}
