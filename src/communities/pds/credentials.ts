// Stores the passwords and sessions of the communities' accounts, sealed (encrypted) with ENCRYPTION_KEY.
import { randomBytes } from 'node:crypto'
import { JOSEError } from 'jose/errors'
import { compactDecrypt } from 'jose/jwe/compact/decrypt'
import { CompactEncrypt } from 'jose/jwe/compact/encrypt'
import { sql } from 'kysely'
import { readInBatches } from '../../database/batch.js'
import { type Database, hasChangedRows } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'
import { OperatorError } from '../../lib/errors.js'
import type { PdsSettings } from '../settings.js'

/** An account's stored credentials, which also reserve its name while it is being created. */
export type CredentialsRow = Schema['pds_accounts']
type Keys = Pick<PdsSettings, 'encryptionKey' | 'previousKeys'>

const ALGORITHMS = { keyManagementAlgorithms: ['dir'], contentEncryptionAlgorithms: ['A256GCM'] }
/** How long an unfinished create keeps other people from taking its name. */
const RESERVATION_MS = 60 * 60_000
/** How many accounts the server tries its keys on when it starts, once one has been decrypted. */
const STARTUP_SAMPLE = 100

const LOST_KEY_FIX =
  'Give the key that sealed them, as ENCRYPTION_KEY or in ENCRYPTION_KEY_PREVIOUS. If it is lost, set PDS_ADMIN_PASSWORD and run: coves-appview rotate-key --lost'

/** Creates a random password for a community's account. */
export function createPassword(): string {
  return randomBytes(24).toString('base64url')
}

/** Reads and writes the accounts' encrypted credentials. A row's key is its community's lower-case name. */
export class Credentials {
  readonly #database: Database
  readonly #keys: Keys

  constructor(database: Database, keys: Keys) {
    this.#database = database
    this.#keys = keys
  }

  /** Encrypts a secret as a JWE. The JWE names its owner, so it is useless in another owner's row. */
  seal(owner: string, secret: unknown): Promise<string> {
    return new CompactEncrypt(Buffer.from(JSON.stringify(secret)))
      .setProtectedHeader({ alg: 'dir', enc: 'A256GCM', sub: owner })
      .encrypt(this.#keys.encryptionKey)
  }

  /** Decrypts a secret, or returns undefined if no key does. `isOld` means that a previous key did. */
  async open<Secret>(
    owner: string,
    sealed: string | null,
  ): Promise<{ secret: Secret; isOld: boolean } | undefined> {
    if (!sealed) return undefined
    const { encryptionKey, previousKeys } = this.#keys
    for (const key of [encryptionKey, ...previousKeys]) {
      const opened = await tryDecrypt(sealed, key)
      if (opened?.protectedHeader.sub !== owner) continue
      const secret = JSON.parse(Buffer.from(opened.plaintext).toString())
      return { secret, isOld: key !== encryptionKey }
    }
    return undefined
  }

  find(nameKey: string): Promise<CredentialsRow | undefined> {
    return this.#selectRows().where('name_key', '=', nameKey).executeTakeFirst()
  }

  /** Finds the credentials of a community, or of one that was deleted here. */
  findByDid(did: string): Promise<CredentialsRow | undefined> {
    const name = this.#selectOwners().select('name_key').where('did', '=', did)
    return this.#selectRows().where('name_key', 'in', name).executeTakeFirst()
  }

  /** Finds the DID of the community with this name. An unfinished create has none. */
  async findDid(nameKey: string): Promise<string | undefined> {
    const query = this.#selectOwners().select('did').where('name_key', '=', nameKey)
    return (await query.executeTakeFirst())?.did
  }

  async *#readAll(order: 'asc' | 'desc'): AsyncGenerator<CredentialsRow> {
    for await (const rows of readInBatches(this.#selectRows(), ['name_key'], {
      size: 200,
      order,
    })) {
      yield* rows
    }
  }

  /**
   * Reserves a name for a creator, or returns undefined if someone else has reserved it. If an earlier
   * attempt stored a password, that one is kept, because an account may already have it.
   */
  async reserve(
    nameKey: string,
    creator: string,
    sealedPassword: string,
  ): Promise<CredentialsRow | undefined> {
    const now = Date.now()
    const reservation = { reserved_by: creator, reserved_at: now }
    // `release` tells attempts apart by this time, so it must grow even if the clock has not.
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

  /** Frees a reserved name, unless a later attempt has renewed the reservation and needs its password. */
  async release({ name_key, reserved_at }: CredentialsRow): Promise<void> {
    await this.deleteIfUnchanged({ name_key, reserved_at, sealed_session: null })
  }

  /** Deletes the row, if it still has these values. */
  async deleteIfUnchanged(row: Partial<CredentialsRow>): Promise<void> {
    const query = this.#database.read.deleteFrom('pds_accounts').where((eb) => eb.and(row))
    await this.#database.writeOne(query.compile())
  }

  /** Changes a row to `after`. Returns false if the row no longer has the values in `before`. */
  async change(before: Partial<CredentialsRow>, after: Partial<CredentialsRow>): Promise<boolean> {
    const query = this.#database.read
      .updateTable('pds_accounts')
      .set(after)
      .where((eb) => eb.and(before))
    return hasChangedRows(await this.#database.writeOne(query.compile()))
  }

  /** Stores a new password, and drops the session that belonged to the old one. */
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

  /**
   * Finds the names whose passwords no key decrypts. It stops after `sample` rows, provided that at
   * least one password has been decrypted.
   */
  async findLost(sample = Infinity): Promise<{ lost: string[]; seen: number }> {
    const lost: string[] = []
    let seen = 0
    // A key rotation goes forwards, so going backwards finds an interrupted one's leftovers first.
    for await (const { name_key, sealed_password } of this.#readAll('desc')) {
      if (!(await this.open(name_key, sealed_password))) lost.push(name_key)
      if (++seen >= sample && seen > lost.length) break
    }
    return { lost, seen }
  }

  /** Encrypts with the current key all that a previous key decrypts. No key decrypts the `lost` rows. */
  async reseal(): Promise<{ resealed: number; lost: CredentialsRow[] }> {
    const resealed = new Set<string>()
    for (;;) {
      const lost: CredentialsRow[] = []
      let isDone = true
      for await (const row of this.#readAll('asc')) {
        const owner = row.name_key
        const password = await this.open(owner, row.sealed_password)
        const session = await this.open(owner, row.sealed_session)
        if (!password) lost.push(row)
        if (!password || !(password.isOld || session?.isOld)) continue
        const sealed_password = await this.seal(owner, password.secret)
        const sealed_session = session ? await this.seal(owner, session.secret) : row.sealed_session
        if (await this.change(row, { sealed_password, sealed_session })) resealed.add(owner)
        // A running server may write with the old key meanwhile, so go on until a pass changes nothing.
        isDone = false
      }
      if (isDone) return { resealed: resealed.size, lost }
    }
  }

  #selectRows() {
    return this.#database.read.selectFrom('pds_accounts').selectAll()
  }

  /**
   * Selects the DID and name of each community, existing or deleted, that can have credentials. A
   * `did:web` community has none, even if an abandoned create left a row under its name.
   */
  #selectOwners() {
    const db = this.#database.read
    const from = (table: 'communities' | 'deleted_communities') =>
      db.selectFrom(table).select(['did', 'name_key']).where('did', 'not like', 'did:web:%')
    return db.selectFrom(from('communities').unionAll(from('deleted_communities')).as('owners'))
  }
}

/**
 * Checks the keys when the server starts. Throws if there are credentials and the keys decrypt none.
 * If they decrypt only some, it returns a warning, so that the other communities keep working.
 */
export async function checkKeys(database: Database, keys: Keys): Promise<string | undefined> {
  const { lost, seen } = await new Credentials(database, keys).findLost(STARTUP_SAMPLE)
  if (lost.length === 0) return undefined
  if (lost.length < seen) return describeLostCredentials(lost)
  throw new OperatorError(
    `ENCRYPTION_KEY does not open the stored PDS credentials. ${LOST_KEY_FIX}`,
  )
}

/** Tells the operator which communities' credentials no key decrypts, and what to do about it. */
export function describeLostCredentials(names: string[]): string {
  const some = names.slice(0, 10).join(', ') + (names.length > 10 ? ' and more' : '')
  return `ENCRYPTION_KEY does not open the PDS credentials of ${some}. ${LOST_KEY_FIX}`
}

/** Decrypts a JWE. Returns undefined if the key is not its key, or the JWE is damaged. */
async function tryDecrypt(sealed: string, key: Uint8Array) {
  try {
    return await compactDecrypt(sealed, key, ALGORITHMS)
  } catch (error) {
    if (error instanceof JOSEError) return undefined
    throw error
  }
}
