import { DidResolver } from '../../auth/identity/did-resolver.js'
import { getRepoStatus } from '../../auth/identity/repo-status.js'
import type { Database } from '../../database/database.js'
import { XrpcError } from '../../lib/errors.js'
import type { Fetch } from '../../lib/http/fetch.js'
import type { XrpcCall } from '../../lib/http/xrpc.js'
import type { JsonObject } from '../../lib/json.js'
import { nameTaken } from '../names.js'
import type { PdsSettings } from '../settings.js'
import {
  PdsClient,
  PdsError,
  type PdsQuota,
  PdsSettingError,
  refusalIn,
  type Session,
  sessionIn,
} from './client.js'
import { Credentials, type CredentialsRow, newPassword } from './credentials.js'
import { SignUps } from './sign-up.js'

const CLOSED_STATES = new Map([
  ['deactivated', 'deactivated'],
  ['suspended', 'suspended'],
  ['takendown', 'taken down'],
  ['deleted', 'deleted'],
])

/** How the reference PDS refuses a deleted account's token. Another PDS's is `InvalidToken`. */
const OWN_TOKEN_REFUSALS = ['InvalidRequest', 'ExpiredToken']

/** The community's account is not active on the PDS, so trying again does not help. */
export class AccountClosed extends XrpcError {
  constructor(state = 'closed') {
    const message = `The community's account is ${state} on its PDS. Until it is reopened there, it can only be deleted here`
    super(409, 'AccountClosed', message, { reason: 'community_account_closed' })
  }
}

/** A community, signed in. */
export interface Account {
  did: string
  pds: PdsClient
  /** Calls a method with the account's session, which is renewed if it has to be. */
  call(nsid: string, call: XrpcCall): Promise<JsonObject>
}

/** Makes and opens the communities' accounts on PDS_URL. */
export class Accounts {
  readonly credentials: Credentials
  readonly #fetch: Fetch
  readonly #url: string
  readonly #dids: DidResolver
  readonly #signUps: SignUps

  constructor(database: Database, fetch: Fetch, settings: PdsSettings, plcUrl: string) {
    this.credentials = new Credentials(database, settings)
    this.#fetch = fetch
    this.#url = settings.url
    this.#dids = new DidResolver(fetch, plcUrl)
    this.#signUps = new SignUps(settings.adminPassword)
  }

  /** The password is stored before the PDS hears of it, so a retry can always get back in. */
  async create(nameKey: string, handle: string, creator: string, quota?: PdsQuota) {
    const { credentials } = this
    const pds = new PdsClient(this.#fetch, this.#url, quota)
    const fresh = await credentials.seal(nameKey, newPassword())
    const row = await credentials.reserve(nameKey, creator, fresh)
    if (!row) throw nameTaken()
    if (row.sealed_session) return this.#open(pds, row, handle)

    let mayOpenAccount = row.sealed_password !== fresh
    const onAsk = () => {
      mayOpenAccount = true
    }
    try {
      const applicant = { handle, creator, password: await this.#passwordIn(row), onAsk }
      await credentials.setSession(nameKey, await this.#signUps.run(pds, applicant))
    } catch (error) {
      const isRefused = error instanceof XrpcError && [400, 409].includes(error.status)
      if (isRefused || !mayOpenAccount) await credentials.release(row)
      throw error
    }
    return this.#open(pds, await credentials.find(nameKey), handle)
  }

  /** Runs the job as a community. Throws `AccountClosed` if that is why the PDS refuses it. */
  async as<T>(did: string, quota: PdsQuota | undefined, job: (account: Account) => Promise<T>) {
    const pds = new PdsClient(this.#fetch, this.#url, quota)
    const row = await this.credentials.findByDid(did)
    try {
      return await job(await this.#open(pds, row, did))
    } catch (error) {
      // Each method words its refusal of a closed account differently.
      const state = refusalIn(error) && (await this.closedState(pds, did, row?.name_key))
      throw state ? new AccountClosed(state) : error
    }
  }

  /** How the account is closed, if it is. Throws if this is not the account's PDS. */
  async closedState(pds: PdsClient, did: string, nameKey?: string): Promise<string | undefined> {
    const repo = await pds.repoStatus(did)
    if (repo.state === 'inactive') return CLOSED_STATES.get(repo.status) ?? 'closed'
    if (repo.state !== 'absent') return undefined
    await this.confirmDeleted(pds, did, () => this.#issuedSession(pds, nameKey))
    return 'deleted'
  }

  /**
   * A PDS says the same of an account that was deleted and of one that it never had. The PDS that
   * the DID document names decides. If that cannot be asked, `onceHadIt` must vouch for this one.
   */
  async confirmDeleted(pds: PdsClient, did: string, onceHadIt: () => Promise<boolean>) {
    if ((await this.#isAbsentAtHome(did)) ?? (await onceHadIt())) return
    throw new PdsSettingError(`${pds.url} does not have the account ${did}: check PDS_URL`)
  }

  async #isAbsentAtHome(did: string): Promise<boolean | undefined> {
    try {
      const { pds } = await this.#dids.refresh(did)
      if (!pds) return undefined
      const { state } = await getRepoStatus(this.#fetch, pds, did)
      return state === 'unknown' ? undefined : state === 'absent'
    } catch {
      return undefined
    }
  }

  /** Whether this PDS signed the stored session, and so once had the account. */
  async #issuedSession(pds: PdsClient, nameKey = ''): Promise<boolean> {
    const row = await this.credentials.find(nameKey)
    const session = await this.credentials.open<Session>(nameKey, row?.sealed_session ?? null)
    if (!session) return false
    return pds.call('com.atproto.server.getSession', {}, `Bearer ${session.secret.accessJwt}`).then(
      () => true,
      (error) => OWN_TOKEN_REFUSALS.includes(refusalIn(error)?.code ?? ''),
    )
  }

  /** A PDS limits sign-ins, so all replicas share one stored session. */
  async #open(pds: PdsClient, row: CredentialsRow | undefined, identifier: string) {
    if (!row) throw new PdsError(`no PDS credentials are stored for ${identifier}`)
    const password = await this.#passwordIn(row)
    const kept = async (session: Session) => {
      await this.credentials.setSession(row.name_key, session)
      return session
    }
    const signIn = (as: string) =>
      pds.signIn(as, password).catch((error) => Promise.reject(withCure(error, as)))
    // A replica that still had an older key may have sealed it. The password replaces it.
    const stored = await this.credentials.open<Session>(row.name_key, row.sealed_session)
    let session = stored?.secret ?? (await kept(await signIn(identifier)))

    async function call(nsid: string, options: XrpcCall): Promise<JsonObject> {
      try {
        return await pds.call(nsid, options, `Bearer ${session.accessJwt}`)
      } catch (error) {
        if (!isAboutToken(error)) throw error
      }
      const renewed = await pds
        .procedure('com.atproto.server.refreshSession', undefined, `Bearer ${session.refreshJwt}`)
        .then(sessionIn, (error) =>
          refusalIn(error) ? signIn(session.did) : Promise.reject(error),
        )
      session = await kept(renewed)
      return pds.call(nsid, options, `Bearer ${session.accessJwt}`)
    }
    return { did: session.did, pds, call } satisfies Account
  }

  async #passwordIn({ name_key, sealed_password }: CredentialsRow): Promise<string> {
    const opened = await this.credentials.open<string>(name_key, sealed_password)
    if (!opened) throw new PdsError(`ENCRYPTION_KEY does not open the credentials of ${name_key}`)
    return opened.secret
  }
}

/** A closed account gets a 401 too, such as `AccountDeactivated`, and no new token mends that. */
function isAboutToken(error: unknown): boolean {
  const { status, code = '' } = refusalIn(error) ?? {}
  return code.endsWith('Token') || (status === 401 && !code.startsWith('Account'))
}

function withCure(error: unknown, identifier: string): unknown {
  const refusal = refusalIn(error)
  if (refusal?.status !== 401) return error
  const cure = `run: coves-appview community adopt ${identifier}`
  return new PdsError(`the PDS rejects the stored password; ${cure}`, refusal)
}
