import { DidResolver } from '../../auth/identity/did-resolver.js'
import { fetchRepoStatus } from '../../auth/identity/repo-status.js'
import { LookupError } from '../../lib/cache/lookup-cache.js'
import { XrpcError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import type { XrpcCall } from '../../lib/http/xrpc.js'
import type { JsonObject } from '../../lib/json.js'
import { createNameTakenError } from '../profile/name-taken.js'
import type { CommunityContext, PdsSettings } from '../settings.js'
import { PdsClient, type PdsQuota, parseSessionResponse, type Session } from './client.js'
import { Credentials, type CredentialsRow, createPassword } from './credentials.js'
import { AccountClosed, getPdsResponseIfRefused, PdsError, PdsSettingError } from './errors.js'
import { SignUps } from './sign-up.js'

/** The wording that error messages use for each status of an inactive account. */
const STATUS_WORDS = new Map([
  ['deactivated', 'deactivated'],
  ['suspended', 'suspended'],
  ['takendown', 'taken down'],
  ['deleted', 'deleted'],
])

/**
 * The error codes which show that a PDS issued the token that it has just rejected. Bluesky's PDS
 * software answers with one of these codes if the token's account has since been deleted. It
 * answers `InvalidToken` instead if the token came from another PDS.
 */
const OWN_TOKEN_REFUSALS = ['InvalidRequest', 'ExpiredToken']

/** A community's PDS account, to which this server is signed in. */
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
   * Reserves a community's name and creates its PDS account. The password is stored before the PDS
   * is called. If the PDS creates the account but its answer is lost, a retry can then sign in.
   */
  async createOrReusePdsAccount(
    nameKey: string,
    handle: string,
    creator: string,
    quota?: PdsQuota,
  ): Promise<Account> {
    const { credentials } = this
    const pds = new PdsClient(this.#fetch, this.#url, quota)
    const newPassword = await credentials.encryptSecretAsJwe(nameKey, createPassword())
    const row = await credentials.reservePdsAccountName(nameKey, creator, newPassword)
    if (!row) throw createNameTakenError()
    if (row.sealed_session) return this.#resumeSessionOrSignIn(pds, row, handle)

    // If the row holds a password from an earlier attempt, that attempt may have created the
    // account. In that case do not delete the row when this attempt fails, or the account's
    // password would be lost.
    let mayHaveAccount = row.sealed_password !== newPassword
    const onAsk = () => {
      mayHaveAccount = true
    }
    try {
      const applicant = { handle, creator, password: await this.#decryptPassword(row), onAsk }
      await credentials.encryptAndStoreSession(
        nameKey,
        await this.#signUps.createPdsAccountOrSignIn(pds, applicant),
      )
    } catch (error) {
      if (isHandleOrDomainRefused(error) || !mayHaveAccount)
        await credentials.deleteAccountRowIfNoSession(row)
      throw error
    }
    return this.#resumeSessionOrSignIn(pds, await credentials.findPdsAccountByName(nameKey), handle)
  }

  /**
   * Signs in to a community's PDS account and runs `job` with it. Throws `AccountClosed` if the
   * account is not active.
   */
  async runWithCommunityAccount<T>(
    did: string,
    quota: PdsQuota | undefined,
    job: (account: Account) => Promise<T>,
  ): Promise<T> {
    const pds = new PdsClient(this.#fetch, this.#url, quota)
    const row = await this.credentials.findPdsAccountByDid(did)
    try {
      return await job(await this.#resumeSessionOrSignIn(pds, row, did))
    } catch (error) {
      if (!getPdsResponseIfRefused(error)) throw error
      // The PDS may have refused because the account is inactive. Each XRPC method reports that
      // with a different error, so ask the PDS for the account's status instead.
      const status = await this.fetchReasonAccountIsInactive(pds, did, row?.name_key)
      throw status ? new AccountClosed(status) : error
    }
  }

  /**
   * Returns why an account is not active, such as "taken down", or undefined if it is active.
   * Throws a `PdsSettingError` if the account is on another PDS.
   */
  async fetchReasonAccountIsInactive(
    pds: PdsClient,
    did: string,
    nameKey?: string,
  ): Promise<string | undefined> {
    const repo = await pds.fetchRepoStatus(did)
    if (repo.state === 'inactive') return STATUS_WORDS.get(repo.status) ?? 'closed'
    if (repo.state !== 'absent') return undefined
    await this.assertAccountWasDeleted(pds, did, () =>
      this.#wasStoredSessionIssuedByPds(pds, nameKey),
    )
    return 'deleted'
  }

  /**
   * Confirms that an account which is missing from our PDS was really deleted. If it was not
   * deleted, the PDS_URL setting points to the wrong PDS, and this throws.
   *
   * The account counts as deleted if the PDS named in its DID document does not have it either. If
   * that PDS cannot be asked, the account counts as deleted if the `hadAccount` callback says that
   * our PDS once had it.
   */
  async assertAccountWasDeleted(
    pds: PdsClient,
    did: string,
    hadAccount: () => Promise<boolean>,
  ): Promise<void> {
    const isDeleted = (await this.#isRepoAbsentFromPdsInDidDocument(did)) ?? (await hadAccount())
    if (isDeleted) return
    throw new PdsSettingError(
      "This server's PDS does not have the community's account",
      `${pds.url} does not have the account ${did}: check PDS_URL`,
    )
  }

  /**
   * Tells whether the account is missing from the PDS that its DID document names. Returns
   * undefined if that PDS cannot be found or gives no clear answer.
   */
  async #isRepoAbsentFromPdsInDidDocument(did: string): Promise<boolean | undefined> {
    try {
      const { pds } = await this.#dids.refreshIdentityUnlessCoolingDown(did)
      if (!pds) return undefined
      const { state } = await fetchRepoStatus(this.#fetch, pds, did)
      return state === 'unknown' ? undefined : state === 'absent'
    } catch (error) {
      if (error instanceof LookupError || error instanceof FetchError) return undefined
      throw error
    }
  }

  /**
   * Tells whether `pds` issued the session that we have stored for a community. If so, `pds` once
   * had the community's account.
   */
  async #wasStoredSessionIssuedByPds(pds: PdsClient, nameKey = ''): Promise<boolean> {
    const row = await this.credentials.findPdsAccountByName(nameKey)
    const session = await this.credentials.decryptWithCurrentOrPreviousKey<Session>(
      nameKey,
      row?.sealed_session ?? null,
    )
    if (!session) return false
    try {
      await pds.callXrpcMethod(
        'com.atproto.server.getSession',
        {},
        `Bearer ${session.secret.accessJwt}`,
      )
      return true
    } catch (error) {
      const refusal = getPdsResponseIfRefused(error)
      if (!refusal) throw error
      return OWN_TOKEN_REFUSALS.includes(refusal.code ?? '')
    }
  }

  /**
   * Returns a community's account, ready for authenticated calls. It uses the session in the
   * database, and signs in only if there is none. All server processes share that one session,
   * because a PDS rate-limits sign-ins.
   */
  async #resumeSessionOrSignIn(
    pds: PdsClient,
    row: CredentialsRow | undefined,
    identifier: string,
  ): Promise<Account> {
    if (!row) throw new PdsError(`no PDS credentials are stored for ${identifier}`)
    const password = await this.#decryptPassword(row)
    const saveSession = async (session: Session) => {
      await this.credentials.encryptAndStoreSession(row.name_key, session)
      return session
    }
    // Decryption fails if another server process encrypted the session with a key that we do not
    // have. In that case, sign in again.
    const stored = await this.credentials.decryptWithCurrentOrPreviousKey<Session>(
      row.name_key,
      row.sealed_session,
    )
    let session =
      stored?.secret ??
      (await saveSession(await signInAndExplainRejectedPassword(pds, identifier, password)))

    async function callPdsWithSessionRenewal(nsid: string, options: XrpcCall): Promise<JsonObject> {
      try {
        return await pds.callXrpcMethod(nsid, options, `Bearer ${session.accessJwt}`)
      } catch (error) {
        if (!isTokenRefused(error)) throw error
      }
      session = await saveSession(await refreshSessionOrSignIn(pds, session, password))
      return pds.callXrpcMethod(nsid, options, `Bearer ${session.accessJwt}`)
    }
    return { did: session.did, pds, call: callPdsWithSessionRenewal }
  }

  async #decryptPassword({ name_key, sealed_password }: CredentialsRow): Promise<string> {
    const opened = await this.credentials.decryptWithCurrentOrPreviousKey<string>(
      name_key,
      sealed_password,
    )
    if (opened) return opened.secret
    throw new PdsSettingError(
      "This server cannot decrypt the community's PDS password",
      `ENCRYPTION_KEY does not open the credentials of ${name_key}`,
    )
  }
}

/**
 * Tells whether a sign-up failed because the PDS refused the handle or the handle's domain. In that
 * case no account was created.
 */
function isHandleOrDomainRefused(error: unknown): boolean {
  if (error instanceof PdsSettingError) return getPdsResponseIfRefused(error) !== undefined
  return error instanceof XrpcError && (error.status === 400 || error.status === 409)
}

/**
 * Tells whether the PDS rejected the access token, so that a new session would help. A 401 with an
 * error such as `AccountDeactivated` does not count, because it is about the account.
 */
function isTokenRefused(error: unknown): boolean {
  const { status, code = '' } = getPdsResponseIfRefused(error) ?? {}
  return code.endsWith('Token') || (status === 401 && !code.startsWith('Account'))
}

/** Refreshes a session, or signs in again if the PDS refuses the refresh token. */
async function refreshSessionOrSignIn(
  pds: PdsClient,
  session: Session,
  password: string,
): Promise<Session> {
  try {
    const nsid = 'com.atproto.server.refreshSession'
    return parseSessionResponse(
      await pds.callXrpcProcedure(nsid, undefined, `Bearer ${session.refreshJwt}`),
    )
  } catch (error) {
    if (!getPdsResponseIfRefused(error)) throw error
    return signInAndExplainRejectedPassword(pds, session.did, password)
  }
}

/**
 * Signs in with a stored password. If the PDS rejects the password, the error tells the operator
 * which command resets it.
 */
async function signInAndExplainRejectedPassword(
  pds: PdsClient,
  identifier: string,
  password: string,
): Promise<Session> {
  try {
    return await pds.signIn(identifier, password)
  } catch (error) {
    const refusal = getPdsResponseIfRefused(error)
    if (refusal?.status !== 401) throw error
    throw new PdsError(
      `the PDS rejects the stored password; run: coves-appview community adopt ${identifier}`,
      refusal,
      "The PDS rejects the community's password. This server's operator must reset it",
    )
  }
}
