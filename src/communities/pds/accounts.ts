import { randomBytes } from 'node:crypto'
import type { Config } from '../../config.js'
import { invalidRequest, XrpcError } from '../../errors.js'
import type { Fetch } from '../../net/fetch.js'
import type { PdsAccountRow, PdsAccountStore } from '../../storage/pds-account-store.js'
import { nameTaken } from '../names.js'
import { Account, type Session, sessionIn, signIn } from './account.js'
import { PdsClient, PdsError, refusalIn, textIn } from './client.js'
import { Sealer } from './sealer.js'

/** Makes and opens the communities' accounts on PDS_URL. */
export class Accounts {
  readonly #pds: PdsClient
  readonly #store: PdsAccountStore
  readonly #sealer: Sealer
  readonly #adminPassword: string | undefined

  constructor(fetch: Fetch, store: PdsAccountStore, config: NonNullable<Config['pds']>) {
    this.#pds = new PdsClient(fetch, config.url)
    this.#store = store
    this.#sealer = new Sealer(config.encryptionKey)
    this.#adminPassword = config.adminPassword
  }

  async open(nameKey: string): Promise<Account> {
    const row = await this.#store.find(nameKey)
    if (!row?.sealed_session) throw new PdsError(`no PDS credentials are stored for ${nameKey}`)
    const password = await this.#sealer.open<string>(nameKey, row.sealed_password)
    const session = await this.#sealer.open<Session>(nameKey, row.sealed_session)
    const onRenewed = (renewed: Session) => this.#keep(nameKey, renewed)
    return new Account(this.#pds, { password, session, onRenewed })
  }

  /** The password is stored before the PDS hears of it, so a retry can always get back in. */
  async create(nameKey: string, handle: string, creator: string): Promise<Account> {
    const fresh = await this.#sealer.seal(nameKey, randomBytes(24).toString('base64url'))
    const row = await this.#store.reserve(nameKey, creator, fresh)
    if (!row) throw nameTaken()
    if (!row.sealed_session) {
      await this.#keep(nameKey, await this.#register(row, handle, row.sealed_password === fresh))
    }
    return this.open(nameKey)
  }

  async #register(row: PdsAccountRow, handle: string, isFirstTry: boolean): Promise<Session> {
    const password = await this.#sealer.open<string>(row.name_key, row.sealed_password)
    let mayExist = !isFirstTry
    try {
      const inviteCode = await this.#inviteCode()
      // The random part keeps anyone from blocking a name by registering its address first.
      const email = handle.replace('.', `+${randomBytes(4).toString('hex')}@`)
      return await this.#pds
        .procedure('com.atproto.server.createAccount', { handle, email, password, inviteCode })
        .then(sessionIn)
        .catch(async (error) => {
          mayExist ||= !refusalIn(error)
          return this.#recover(error, handle, password)
        })
    } catch (error) {
      if (!mayExist) await this.#store.release(row)
      throw error
    }
  }

  /** A taken handle may be ours, from an attempt whose answer was lost. */
  async #recover(error: unknown, handle: string, password: string): Promise<Session> {
    const refusal = refusalIn(error)
    if (refusal?.error === 'InvalidHandle') {
      throw invalidRequest(
        /too long/i.test(refusal.message)
          ? "name is too long for this server's PDS; the usual limit is 16 characters"
          : "name is not one that this server's PDS allows in a handle",
      )
    }
    if (
      refusal?.error !== 'HandleNotAvailable' &&
      !/^handle already/i.test(refusal?.message ?? '')
    ) {
      throw error
    }
    return signIn(this.#pds, handle, password).catch((failure) => {
      if (!refusalIn(failure)) throw failure
      throw new XrpcError(409, 'NameTaken', "This name is taken or reserved on this server's PDS")
    })
  }

  async #inviteCode(): Promise<string | undefined> {
    const { inviteCodeRequired } = await this.#pds.query('com.atproto.server.describeServer')
    if (!inviteCodeRequired) return undefined
    if (!this.#adminPassword)
      throw new PdsError('the PDS needs invite codes: set PDS_ADMIN_PASSWORD')
    const admin = `Basic ${Buffer.from(`admin:${this.#adminPassword}`).toString('base64')}`
    const input = { useCount: 1 }
    return textIn(
      await this.#pds.procedure('com.atproto.server.createInviteCode', input, admin),
      'code',
    )
  }

  async #keep(nameKey: string, session: Session): Promise<void> {
    await this.#store.saveSession(nameKey, await this.#sealer.seal(nameKey, session))
  }
}
