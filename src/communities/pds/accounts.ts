import { randomBytes } from 'node:crypto'
import { XrpcError } from '../../errors.js'
import type { Fetch } from '../../net/fetch.js'
import { nameTaken } from '../names.js'
import type { PdsSettings } from '../settings.js'
import { Account, type Session } from './account.js'
import type { PdsAccountRow, PdsAccountStore } from './account-store.js'
import { PdsClient, PdsError } from './client.js'
import { Sealer } from './sealer.js'
import { SignUp } from './sign-up.js'

/** Makes and opens the communities' accounts on PDS_URL. */
export class Accounts {
  readonly #pds: PdsClient
  readonly #store: PdsAccountStore
  readonly #sealer: Sealer
  readonly #adminPassword: string | undefined

  constructor(fetch: Fetch, store: PdsAccountStore, config: PdsSettings) {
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
    const signUp = new SignUp(this.#pds, this.#adminPassword)
    try {
      return await signUp.run(handle, password)
    } catch (error) {
      // The password may be dropped only if it is sure to open no account.
      const isRefused = error instanceof XrpcError && error.status < 500
      if (isRefused || (isFirstTry && !signUp.hasAsked)) await this.#store.release(row)
      throw error
    }
  }

  async #keep(nameKey: string, session: Session): Promise<void> {
    await this.#store.saveSession(nameKey, await this.#sealer.seal(nameKey, session))
  }
}
