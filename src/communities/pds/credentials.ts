// The passwords and sessions of the communities' accounts: their rows, and the keys that seal them.
import { randomBytes } from 'node:crypto'
import { compactDecrypt } from 'jose/jwe/compact/decrypt'
import { CompactEncrypt } from 'jose/jwe/compact/encrypt'
import { sql } from 'kysely'
import { inBatches } from '../../database/batch.js'
import { changedRows, type Database } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'
import { OperatorError } from '../../lib/errors.js'
import type { PdsSettings } from '../settings.js'

export type CredentialsRow = Schema['pds_accounts']
type Keys = Pick<PdsSettings, 'encryptionKey' | 'previousKeys'>

const ALGORITHMS = { keyManagementAlgorithms: ['dir'], contentEncryptionAlgorithms: ['A256GCM'] }
/** How long an unfinished create keeps its name from other people. */
const RESERVATION_MS = 60 * 60_000
/** How many accounts a start looks at, once one has opened. */
const SAMPLE = 100

const CURE =
  'Give the key that sealed them, as ENCRYPTION_KEY or in ENCRYPTION_KEY_PREVIOUS. If it is lost, set PDS_ADMIN_PASSWORD and run: coves-appview rotate-key --lost'

export function newPassword(): string {
  return randomBytes(24).toString('base64url')
}

export class Credentials {
  readonly #database: Database
  readonly #keys: Keys

  constructor(database: Database, keys: Keys) {
    this.#database = database
    this.#keys = keys
  }

  /** Makes a JWE. It names its owner, so it cannot be moved to another's row. */
  seal(owner: string, secret: unknown): Promise<string> {
    return new CompactEncrypt(Buffer.from(JSON.stringify(secret)))
      .setProtectedHeader({ alg: 'dir', enc: 'A256GCM', sub: owner })
      .encrypt(this.#keys.encryptionKey)
  }

  /** Undefined if no key opens it. `isOld` if only a previous key does. */
  async open<Secret>(
    owner: string,
    sealed: string | null,
  ): Promise<{ secret: Secret; isOld: boolean } | undefined> {
    if (!sealed) return undefined
    const { encryptionKey, previousKeys } = this.#keys
    for (const key of [encryptionKey, ...previousKeys]) {
      const opened = await compactDecrypt(sealed, key, ALGORITHMS).catch(() => undefined)
      if (opened?.protectedHeader.sub !== owner) continue
      const secret = JSON.parse(Buffer.from(opened.plaintext).toString())
      return { secret, isOld: key !== encryptionKey }
    }
    return undefined
  }

  find(nameKey: string): Promise<CredentialsRow | undefined> {
    return this.#rows().where('name_key', '=', nameKey).executeTakeFirst()
  }

  /** Those of a community, or of a deleted one. */
  findByDid(did: string): Promise<CredentialsRow | undefined> {
    const name = this.#holders().select('name_key').where('did', '=', did)
    return this.#rows().where('name_key', 'in', name).executeTakeFirst()
  }

  /** Undefined if the create is unfinished. */
  async didOf(nameKey: string): Promise<string | undefined> {
    const query = this.#holders().select('did').where('name_key', '=', nameKey)
    return (await query.executeTakeFirst())?.did
  }

  async *all(order: 'asc' | 'desc'): AsyncGenerator<CredentialsRow> {
    for await (const rows of inBatches(this.#rows(), ['name_key'], { size: 200, order })) {
      yield* rows
    }
  }

  /** Undefined if someone else holds the name. An earlier attempt's password is kept. */
  async reserve(
    nameKey: string,
    creator: string,
    sealedPassword: string,
  ): Promise<CredentialsRow | undefined> {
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
  async release({ name_key, reserved_at }: CredentialsRow): Promise<void> {
    await this.forget({ name_key, reserved_at, sealed_session: null })
  }

  /** Deletes the row, if it still has these values. */
  async forget(row: Partial<CredentialsRow>): Promise<void> {
    const query = this.#database.read.deleteFrom('pds_accounts').where((eb) => eb.and(row))
    await this.#database.writeOne(query.compile())
  }

  /** False if the row no longer has the values of `before`. */
  async change(before: Partial<CredentialsRow>, after: Partial<CredentialsRow>): Promise<boolean> {
    const query = this.#database.read
      .updateTable('pds_accounts')
      .set(after)
      .where((eb) => eb.and(before))
    return changedRows(await this.#database.writeOne(query.compile()))
  }

  /** Stores a password in place of any other, and of its session. */
  async setPassword(name_key: string, password: string, creator: string): Promise<void> {
    const sealed = { sealed_password: await this.seal(name_key, password), sealed_session: null }
    const query = this.#database.read
      .insertInto('pds_accounts')
      .values({ name_key, reserved_by: creator, reserved_at: Date.now(), ...sealed })
      .onConflict((conflict) => conflict.column('name_key').doUpdateSet(sealed))
    await this.#database.writeOne(query.compile())
  }

  async setSession(name_key: string, session: object): Promise<void> {
    await this.change({ name_key }, { sealed_session: await this.seal(name_key, session) })
  }

  /** The names whose passwords no key opens. It stops after `sample` rows, if one has opened. */
  async findLocked(sample = Infinity): Promise<{ locked: string[]; seen: number }> {
    const locked: string[] = []
    let seen = 0
    // Backwards, to meet first what an interrupted rotation left.
    for await (const { name_key, sealed_password } of this.all('desc')) {
      if (!(await this.open(name_key, sealed_password))) locked.push(name_key)
      if (++seen >= sample && seen > locked.length) break
    }
    return { locked, seen }
  }

  /** Reseals all that a previous key opens. `locked` are the rows that no key opens. */
  async reseal(): Promise<{ resealed: number; locked: CredentialsRow[] }> {
    const resealed = new Set<string>()
    for (;;) {
      const locked: CredentialsRow[] = []
      let isDone = true
      for await (const row of this.all('asc')) {
        const owner = row.name_key
        const password = await this.open(owner, row.sealed_password)
        const session = await this.open(owner, row.sealed_session)
        if (!password) locked.push(row)
        if (!password || !(password.isOld || session?.isOld)) continue
        const sealed_password = await this.seal(owner, password.secret)
        const sealed_session = session ? await this.seal(owner, session.secret) : row.sealed_session
        if (await this.change(row, { sealed_password, sealed_session })) resealed.add(owner)
        // A server may have written meanwhile, so only a pass that finds nothing is the last.
        isDone = false
      }
      if (isDone) return { resealed: resealed.size, locked }
    }
  }

  #rows() {
    return this.#database.read.selectFrom('pds_accounts').selectAll()
  }

  /** A `did:web` community has no account, even if an abandoned create had its name. */
  #holders() {
    const db = this.#database.read
    const from = (table: 'communities' | 'deleted_communities') =>
      db.selectFrom(table).select(['did', 'name_key']).where('did', 'not like', 'did:web:%')
    return db.selectFrom(from('communities').unionAll(from('deleted_communities')).as('holders'))
  }
}

/**
 * For the start. Throws if there are credentials and the keys open none. If they open only some,
 * it returns a warning: the other communities need not be down as well.
 */
export async function checkKeys(database: Database, keys: Keys): Promise<string | undefined> {
  const { locked, seen } = await new Credentials(database, keys).findLocked(SAMPLE)
  if (locked.length === 0) return undefined
  if (locked.length < seen) return lockedOut(locked)
  throw new OperatorError(`ENCRYPTION_KEY does not open the stored PDS credentials. ${CURE}`)
}

export function lockedOut(names: string[]): string {
  const some = names.slice(0, 10).join(', ') + (names.length > 10 ? ' and more' : '')
  return `ENCRYPTION_KEY does not open the PDS credentials of ${some}. ${CURE}`
}
