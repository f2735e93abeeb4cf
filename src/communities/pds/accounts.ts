import { XrpcError } from '../../errors.js'
import type { Fetch } from '../../net/fetch.js'
import { nameTaken } from '../names.js'
import type { PdsSettings } from '../settings.js'
import { Account, newPassword, type Session, signIn } from './account.js'
import type { PdsAccountRow, PdsAccountStore } from './account-store.js'
import type { Bill } from './bill.js'
import { PdsClient } from './client.js'
import { AccountClosed, closedState } from './closed.js'
import { PdsError } from './errors.js'
import { Invites } from './invites.js'
import { Sealer } from './sealer.js'
import { SignUp } from './sign-up.js'

/** Makes and opens the communities' accounts on PDS_URL. */
export class Accounts {
  readonly store: PdsAccountStore
  readonly #client: (bill: Bill | undefined) => PdsClient
  readonly #sealer: Sealer
  readonly #invites: Invites

  constructor(fetch: Fetch, store: PdsAccountStore, config: PdsSettings) {
    this.store = store
    this.#client = (bill) => new PdsClient(fetch, config.url, bill)
    this.#sealer = new Sealer(config)
    this.#invites = new Invites(config.adminPassword)
  }

  /** Runs the job as a community. Throws `AccountClosed` if that is why the PDS refuses it. */
  async as<T>(did: string, bill: Bill | undefined, job: (account: Account) => Promise<T>) {
    const pds = this.#client(bill)
    try {
      return await job(await this.#open(pds, await this.store.findByDid(did), did))
    } catch (error) {
      const state = await closedState(pds, did, error)
      throw state ? new AccountClosed(state) : error
    }
  }

  /** The password is stored before the PDS hears of it, so a retry can always get back in. */
  async create(nameKey: string, handle: string, creator: string, bill?: Bill): Promise<Account> {
    const pds = this.#client(bill)
    const fresh = await this.#sealer.seal(nameKey, newPassword())
    const row = await this.store.reserve(nameKey, creator, fresh)
    if (!row) throw nameTaken()
    if (row.sealed_session) return this.#open(pds, row, handle)

    const signUp = new SignUp(pds, this.#invites)
    try {
      await this.#keep(nameKey, await signUp.run(handle, await this.#passwordIn(row), creator))
    } catch (error) {
      // The password may be dropped only if it is sure to open no account.
      const isRefused = error instanceof XrpcError && [400, 409].includes(error.status)
      const isUnsent = row.sealed_password === fresh && !signUp.hasAsked
      if (isRefused || isUnsent) await this.store.release(row)
      throw error
    }
    return this.#open(pds, await this.store.find(nameKey), handle)
  }

  async #open(pds: PdsClient, row: PdsAccountRow | undefined, identifier: string) {
    if (!row) throw new PdsError(`no PDS credentials are stored for ${identifier}`)
    const { name_key, sealed_session } = row
    const password = await this.#passwordIn(row)
    const onRenewed = (renewed: Session) => this.#keep(name_key, renewed)
    // A replica that still had an older key may have sealed it. The password replaces it.
    const kept = sealed_session && (await this.#sealer.open<Session>(name_key, sealed_session))
    const session = kept ? kept.secret : await signIn(pds, identifier, password)
    if (!kept) await onRenewed(session)
    return new Account(pds, { password, session, onRenewed })
  }

  async #passwordIn({ name_key, sealed_password }: PdsAccountRow): Promise<string> {
    const opened = await this.#sealer.open<string>(name_key, sealed_password)
    if (!opened) throw new PdsError(`ENCRYPTION_KEY does not open the credentials of ${name_key}`)
    return opened.secret
  }

  async #keep(nameKey: string, session: Session): Promise<void> {
    const sealed_session = await this.#sealer.seal(nameKey, session)
    await this.store.change({ name_key: nameKey }, { sealed_session })
  }
}
