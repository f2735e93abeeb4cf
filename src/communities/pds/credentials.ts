// Stores the passwords and sessions of the communities' PDS accounts. They are encrypted with
// ENCRYPTION_KEY. In a column name, "sealed" means encrypted.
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

/**
 * The stored credentials of a community's PDS account. While the community is being created, the
 * row also reserves the community's name.
 */
export type CredentialsRow = Schema['pds_accounts']
type Keys = Pick<PdsSettings, 'encryptionKey' | 'previousKeys'>

const ALGORITHMS = { keyManagementAlgorithms: ['dir'], contentEncryptionAlgorithms: ['A256GCM'] }
/**
 * How long a community's name stays reserved for a user whose attempt to create it did not finish.
 */
const RESERVATION_MS = 60 * 60_000
/**
 * How many stored passwords the server tries to decrypt at startup, to test its encryption keys. If
 * none of them can be decrypted, the server tries more passwords until it has decrypted one.
 */
const STARTUP_SAMPLE = 100

const LOST_KEY_FIX =
  'Give the key that sealed them, as ENCRYPTION_KEY or in ENCRYPTION_KEY_PREVIOUS. If it is lost, set PDS_ADMIN_PASSWORD and run: coves-appview rotate-key --lost'

/** Creates a random password for a community's account. */
export function createPassword(): string {
  return randomBytes(24).toString('base64url')
}

/**
 * Reads and writes the encrypted passwords and sessions of the communities' PDS accounts. Each row
 * is keyed by its community's name in lower case.
 */
export class Credentials {
  readonly #database: Database
  readonly #keys: Keys

  constructor(database: Database, keys: Keys) {
    this.#database = database
    this.#keys = keys
  }

  /**
   * Encrypts a secret as a JWE. The `owner` parameter is the name of the community that the secret
   * belongs to. That name goes in the protected header, so a JWE that is copied to another
   * community's row is rejected.
   */
  encryptSecretAsJwe(owner: string, secret: unknown): Promise<string> {
    return new CompactEncrypt(Buffer.from(JSON.stringify(secret)))
      .setProtectedHeader({ alg: 'dir', enc: 'A256GCM', sub: owner })
      .encrypt(this.#keys.encryptionKey)
  }

  /**
   * Decrypts a community's secret. The `owner` parameter is that community's name. Returns
   * undefined if no configured key can decrypt it. `isOld` is true if a previous key was needed
   * instead of the current one.
   */
  async decryptWithCurrentOrPreviousKey<Secret>(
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

  findPdsAccountByName(nameKey: string): Promise<CredentialsRow | undefined> {
    return this.#selectPdsAccounts().where('name_key', '=', nameKey).executeTakeFirst()
  }

  /** Finds a community's credentials by its DID, even if the community has been deleted. */
  findPdsAccountByDid(did: string): Promise<CredentialsRow | undefined> {
    const name = this.#selectNonDidWebCommunities().select('name_key').where('did', '=', did)
    return this.#selectPdsAccounts().where('name_key', 'in', name).executeTakeFirst()
  }

  /** Finds the DID of the community with this name. Undefined if its creation never finished. */
  async findCommunityDidByName(nameKey: string): Promise<string | undefined> {
    const query = this.#selectNonDidWebCommunities().select('did').where('name_key', '=', nameKey)
    return (await query.executeTakeFirst())?.did
  }

  async *#iterateAllPdsAccounts(order: 'asc' | 'desc'): AsyncGenerator<CredentialsRow> {
    for await (const rows of readInBatches(this.#selectPdsAccounts(), ['name_key'], {
      size: 200,
      order,
    })) {
      yield* rows
    }
  }

  /**
   * Reserves a community name for a creator, and returns the row. Returns undefined if someone else
   * has reserved the name. If an earlier attempt stored a password, that password is kept, because
   * the attempt may have created a PDS account with it.
   */
  async reservePdsAccountName(
    nameKey: string,
    creator: string,
    sealedPassword: string,
  ): Promise<CredentialsRow | undefined> {
    const now = Date.now()
    const reservation = { reserved_by: creator, reserved_at: now }
    // Each attempt must store a greater `reserved_at`, even if the clock has not advanced. A failed
    // attempt uses that value to delete only its own reservation.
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

  /**
   * Deletes the reservation of a community name after a failed attempt to create the community. The
   * row is kept if a later attempt has renewed it, because that attempt needs the stored password.
   */
  async deleteAccountRowIfNoSession({ name_key, reserved_at }: CredentialsRow): Promise<void> {
    await this.deleteMatchingPdsAccountRows({ name_key, reserved_at, sealed_session: null })
  }

  /** Deletes the stored credentials whose columns equal all of the given values. */
  async deleteMatchingPdsAccountRows(row: Partial<CredentialsRow>): Promise<void> {
    const query = this.#database.read.deleteFrom('pds_accounts').where((eb) => eb.and(row))
    await this.#database.writeOne(query.compile())
  }

  /**
   * Updates the stored credentials whose columns equal the values in the `before` parameter, by
   * writing the values in the `after` parameter. Returns false if no row matched.
   */
  async updateMatchingPdsAccountRows(
    before: Partial<CredentialsRow>,
    after: Partial<CredentialsRow>,
  ): Promise<boolean> {
    const query = this.#database.read
      .updateTable('pds_accounts')
      .set(after)
      .where((eb) => eb.and(before))
    return hasChangedRows(await this.#database.writeOne(query.compile()))
  }

  /** Stores a new password, and drops the session that belonged to the old one. */
  async storePasswordAndClearSession(
    name_key: string,
    password: string,
    creator: string,
  ): Promise<void> {
    const sealed = {
      sealed_password: await this.encryptSecretAsJwe(name_key, password),
      sealed_session: null,
    }
    const query = this.#database.read
      .insertInto('pds_accounts')
      .values({ name_key, reserved_by: creator, reserved_at: Date.now(), ...sealed })
      .onConflict((conflict) => conflict.column('name_key').doUpdateSet(sealed))
    await this.#database.writeOne(query.compile())
  }

  async encryptAndStoreSession(name_key: string, session: object): Promise<void> {
    await this.updateMatchingPdsAccountRows(
      { name_key },
      { sealed_session: await this.encryptSecretAsJwe(name_key, session) },
    )
  }

  /**
   * Returns the names of the communities whose passwords no configured key can decrypt (`lost`),
   * and the number of rows read (`seen`). The `sample` parameter is the number of rows after which
   * the scan stops, provided that at least one password has been decrypted.
   */
  async findUndecryptablePasswords(sample = Infinity): Promise<{ lost: string[]; seen: number }> {
    const lost: string[] = []
    let seen = 0
    // Key rotation re-encrypts rows in ascending order. Read in descending order, so that even a
    // small sample finds the rows that an interrupted rotation did not reach.
    for await (const { name_key, sealed_password } of this.#iterateAllPdsAccounts('desc')) {
      if (!(await this.decryptWithCurrentOrPreviousKey(name_key, sealed_password)))
        lost.push(name_key)
      if (++seen >= sample && seen > lost.length) break
    }
    return { lost, seen }
  }

  /**
   * Re-encrypts with the current key every password and session that still uses a previous key.
   * Returns the number of accounts changed, and the rows that no configured key can decrypt
   * (`lost`).
   */
  async reencryptWithCurrentKey(): Promise<{ resealed: number; lost: CredentialsRow[] }> {
    const resealed = new Set<string>()
    for (;;) {
      const lost: CredentialsRow[] = []
      let isDone = true
      for await (const row of this.#iterateAllPdsAccounts('asc')) {
        const owner = row.name_key
        const password = await this.decryptWithCurrentOrPreviousKey(owner, row.sealed_password)
        const session = await this.decryptWithCurrentOrPreviousKey(owner, row.sealed_session)
        if (!password) lost.push(row)
        if (!password || !(password.isOld || session?.isOld)) continue
        const sealed_password = await this.encryptSecretAsJwe(owner, password.secret)
        const sealed_session = session
          ? await this.encryptSecretAsJwe(owner, session.secret)
          : row.sealed_session
        if (await this.updateMatchingPdsAccountRows(row, { sealed_password, sealed_session }))
          resealed.add(owner)
        // A running server may still be writing with the old key, so repeat the scan until it finds
        // nothing to re-encrypt.
        isDone = false
      }
      if (isDone) return { resealed: resealed.size, lost }
    }
  }

  #selectPdsAccounts() {
    return this.#database.read.selectFrom('pds_accounts').selectAll()
  }

  /**
   * Selects the DID and name of each community, existing or deleted, that can have PDS credentials.
   * `did:web` communities are left out because they have no PDS account. Credentials under such a
   * community's name can only be left over from an abandoned attempt to create an account.
   */
  #selectNonDidWebCommunities() {
    const db = this.#database.read
    const from = (table: 'communities' | 'deleted_communities') =>
      db.selectFrom(table).select(['did', 'name_key']).where('did', 'not like', 'did:web:%')
    return db.selectFrom(from('communities').unionAll(from('deleted_communities')).as('owners'))
  }
}

/**
 * Tests the encryption keys on the stored PDS credentials. Throws if there are credentials and none
 * can be decrypted. If only some of them fail to decrypt, it returns a warning instead, so that the
 * server can start and the other communities keep working.
 */
export async function checkKeysDecryptSampleOfPasswords(
  database: Database,
  keys: Keys,
): Promise<string | undefined> {
  const { lost, seen } = await new Credentials(database, keys).findUndecryptablePasswords(
    STARTUP_SAMPLE,
  )
  if (lost.length === 0) return undefined
  if (lost.length < seen) return describeUndecryptableCredentials(lost)
  throw new OperatorError(
    `ENCRYPTION_KEY does not open the stored PDS credentials. ${LOST_KEY_FIX}`,
  )
}

/** Tells the operator which communities' credentials no key decrypts, and what to do about it. */
export function describeUndecryptableCredentials(names: string[]): string {
  const some = names.slice(0, 10).join(', ') + (names.length > 10 ? ' and more' : '')
  return `ENCRYPTION_KEY does not open the PDS credentials of ${some}. ${LOST_KEY_FIX}`
}

/** Decrypts a JWE. Returns undefined if the key is wrong or the JWE is damaged. */
async function tryDecrypt(sealed: string, key: Uint8Array) {
  try {
    return await compactDecrypt(sealed, key, ALGORITHMS)
  } catch (error) {
    if (error instanceof JOSEError) return undefined
    throw error
  }
}
