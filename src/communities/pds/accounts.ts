import { DidResolver } from '../../auth/identity/did-resolver.js'
import { getRepoStatus } from '../../auth/identity/repo-status.js'
import { LookupError } from '../../lib/cache/lookup-cache.js'
import { XrpcError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import type { XrpcCall } from '../../lib/http/xrpc.js'
import type { JsonObject } from '../../lib/json.js'
import { createNameTakenError } from '../profile/name-taken.js'
import type { CommunityContext, PdsSettings } from '../settings.js'
import { PdsClient, type PdsQuota, readSession, type Session } from './client.js'
import { Credentials, type CredentialsRow, createPassword } from './credentials.js'
import { AccountClosed, getRefusal, PdsError, PdsSettingError } from './errors.js'
import { SignUps } from './sign-up.js'

/** The words for each account status in a message. */
const STATUS_WORDS = new Map([
  ['deactivated', 'deactivated'],
  ['suspended', 'suspended'],
  ['takendown', 'taken down'],
  ['deleted', 'deleted'],
])

/**
 * The reference PDS gives one of these errors for a token that it issued to an account that has
 * since been deleted. For a token of another PDS, it gives `InvalidToken`.
 */
const OWN_TOKEN_REFUSALS = ['InvalidRequest', 'ExpiredToken']

/** A community's account, signed in. */
export interface Account {
  did: string
  pds: PdsClient
  /** Calls a method with the account's session, and renews the session if it has expired. */
  call(nsid: string, call: XrpcCall): Promise<JsonObject>
}

/** Creates the communities' accounts on PDS_URL, and signs in to them. */
export class Accounts {
  readonly credentials: Credentials
  readonly #fetch: Fetch
  readonly #url: string
  readonly #dids: DidResolver
  readonly #signUps: SignUps

  constructor({ config, database, fetch }: CommunityContext, settings: PdsSettings) {
    this.credentials = new Credentials(database, settings)
    this.#fetch = fetch
    this.#url = settings.url
    this.#dids = new DidResolver(fetch, config.plcUrl)
    this.#signUps = new SignUps(settings.adminPassword)
  }

  /**
   * Reserves a name and creates its account. The password is stored before the PDS is called, so a
   * retry can sign in to an account whose creation was never confirmed.
   */
  async create(
    nameKey: string,
    handle: string,
    creator: string,
    quota?: PdsQuota,
  ): Promise<Account> {
    const { credentials } = this
    const pds = new PdsClient(this.#fetch, this.#url, quota)
    const newPassword = await credentials.seal(nameKey, createPassword())
    const row = await credentials.reserve(nameKey, creator, newPassword)
    if (!row) throw createNameTakenError()
    if (row.sealed_session) return this.#openAccount(pds, row, handle)

    // An earlier attempt's password may already belong to an account.
    let mayHaveAccount = row.sealed_password !== newPassword
    const onAsk = () => {
      mayHaveAccount = true
    }
    try {
      const applicant = { handle, creator, password: await this.#decryptPassword(row), onAsk }
      await credentials.setSession(nameKey, await this.#signUps.signUp(pds, applicant))
    } catch (error) {
      if (isSignUpRefused(error) || !mayHaveAccount) await credentials.release(row)
      throw error
    }
    return this.#openAccount(pds, await credentials.find(nameKey), handle)
  }

  /** Runs a job signed in as a community. Throws `AccountClosed` if the account is not active. */
  async runAs<T>(
    did: string,
    quota: PdsQuota | undefined,
    job: (account: Account) => Promise<T>,
  ): Promise<T> {
    const pds = new PdsClient(this.#fetch, this.#url, quota)
    const row = await this.credentials.findByDid(did)
    try {
      return await job(await this.#openAccount(pds, row, did))
    } catch (error) {
      if (!getRefusal(error)) throw error
      // Each method has its own error for an inactive account, so ask for the account's status.
      const status = await this.getInactiveStatus(pds, did, row?.name_key)
      throw status ? new AccountClosed(status) : error
    }
  }

  /**
   * Returns why an account is not active, such as "taken down", or undefined if it is active.
   * Throws a `PdsSettingError` if the account is on another PDS.
   */
  async getInactiveStatus(
    pds: PdsClient,
    did: string,
    nameKey?: string,
  ): Promise<string | undefined> {
    const repo = await pds.getRepoStatus(did)
    if (repo.state === 'inactive') return STATUS_WORDS.get(repo.status) ?? 'closed'
    if (repo.state !== 'absent') return undefined
    await this.confirmDeleted(pds, did, () => this.#hasIssuedSession(pds, nameKey))
    return 'deleted'
  }

  /**
   * Throws unless an account that `pds` lacks was deleted, since a wrong PDS_URL gives the same
   * answer. The PDS in the account's DID document decides. If that one cannot be asked, `hadAccount`
   * must show that `pds` once had the account.
   */
  async confirmDeleted(
    pds: PdsClient,
    did: string,
    hadAccount: () => Promise<boolean>,
  ): Promise<void> {
    const isDeleted = (await this.#isAbsentFromOwnPds(did)) ?? (await hadAccount())
    if (isDeleted) return
    throw new PdsSettingError(
      "This server's PDS does not have the community's account",
      `${pds.url} does not have the account ${did}: check PDS_URL`,
    )
  }

  /** Tells whether the PDS in the DID's document lacks the account. Undefined if it cannot say. */
  async #isAbsentFromOwnPds(did: string): Promise<boolean | undefined> {
    try {
      const { pds } = await this.#dids.refresh(did)
      if (!pds) return undefined
      const { state } = await getRepoStatus(this.#fetch, pds, did)
      return state === 'unknown' ? undefined : state === 'absent'
    } catch (error) {
      if (error instanceof LookupError || error instanceof FetchError) return undefined
      throw error
    }
  }

  /** Tells whether this PDS signed the stored session, which shows that it once had the account. */
  async #hasIssuedSession(pds: PdsClient, nameKey = ''): Promise<boolean> {
    const row = await this.credentials.find(nameKey)
    const session = await this.credentials.open<Session>(nameKey, row?.sealed_session ?? null)
    if (!session) return false
    try {
      await pds.call('com.atproto.server.getSession', {}, `Bearer ${session.secret.accessJwt}`)
      return true
    } catch (error) {
      const refusal = getRefusal(error)
      if (!refusal) throw error
      return OWN_TOKEN_REFUSALS.includes(refusal.code ?? '')
    }
  }

  /**
   * Returns the account with its stored session, and signs in only if there is none. All replicas
   * share that session, because a PDS limits sign-ins.
   */
  async #openAccount(
    pds: PdsClient,
    row: CredentialsRow | undefined,
    identifier: string,
  ): Promise<Account> {
    if (!row) throw new PdsError(`no PDS credentials are stored for ${identifier}`)
    const password = await this.#decryptPassword(row)
    const saveSession = async (session: Session) => {
      await this.credentials.setSession(row.name_key, session)
      return session
    }
    // The session does not decrypt if a replica with an older key stored it. Then we sign in again.
    const stored = await this.credentials.open<Session>(row.name_key, row.sealed_session)
    let session = stored?.secret ?? (await saveSession(await signIn(pds, identifier, password)))

    async function call(nsid: string, options: XrpcCall): Promise<JsonObject> {
      try {
        return await pds.call(nsid, options, `Bearer ${session.accessJwt}`)
      } catch (error) {
        if (!isTokenRefused(error)) throw error
      }
      session = await saveSession(await renewSession(pds, session, password))
      return pds.call(nsid, options, `Bearer ${session.accessJwt}`)
    }
    return { did: session.did, pds, call }
  }

  async #decryptPassword({ name_key, sealed_password }: CredentialsRow): Promise<string> {
    const opened = await this.credentials.open<string>(name_key, sealed_password)
    if (opened) return opened.secret
    throw new PdsSettingError(
      "This server cannot decrypt the community's PDS password",
      `ENCRYPTION_KEY does not open the credentials of ${name_key}`,
    )
  }
}

/** Tells whether the PDS refused the handle or its domain, so that no account was made. */
function isSignUpRefused(error: unknown): boolean {
  if (error instanceof PdsSettingError) return getRefusal(error) !== undefined
  return error instanceof XrpcError && (error.status === 400 || error.status === 409)
}

/**
 * Tells whether a new session would help. An inactive account gets a 401 too, with an error such
 * as `AccountDeactivated`, and a new session does not help then.
 */
function isTokenRefused(error: unknown): boolean {
  const { status, code = '' } = getRefusal(error) ?? {}
  return code.endsWith('Token') || (status === 401 && !code.startsWith('Account'))
}

/** Refreshes a session, or signs in again if the PDS refuses the refresh token. */
async function renewSession(pds: PdsClient, session: Session, password: string): Promise<Session> {
  try {
    const nsid = 'com.atproto.server.refreshSession'
    return readSession(await pds.post(nsid, undefined, `Bearer ${session.refreshJwt}`))
  } catch (error) {
    if (!getRefusal(error)) throw error
    return signIn(pds, session.did, password)
  }
}

/** Signs in with a stored password. If the PDS rejects it, the error names the command to run. */
async function signIn(pds: PdsClient, identifier: string, password: string): Promise<Session> {
  try {
    return await pds.signIn(identifier, password)
  } catch (error) {
    const refusal = getRefusal(error)
    if (refusal?.status !== 401) throw error
    throw new PdsError(
      `the PDS rejects the stored password; run: coves-appview community adopt ${identifier}`,
      refusal,
      "The PDS rejects the community's password. This server's operator must reset it",
    )
  }
}
