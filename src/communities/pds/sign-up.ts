// Makes a community's account on PDS_URL.
import { randomBytes } from 'node:crypto'
import { isValidHandle, isValidTld } from '@atproto/syntax'
import { XrpcError } from '../../lib/errors.js'
import type { XrpcCall } from '../../lib/http/xrpc.js'
import type { JsonObject } from '../../lib/json.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { createInvalidRequestError } from '../../request-errors.js'
import { type PdsClient, readSession, readString, type Session } from './client.js'
import { getRefusal, PdsError, PdsSettingError } from './errors.js'

const INACTIVE_ACCOUNT_ERRORS = ['RepoDeactivated', 'RepoSuspended', 'RepoTakendown']
/** A server that answers `describeServer` with a redirect, or with one of these, is not a PDS. */
const NOT_A_PDS_STATUSES = [301, 302, 307, 308, 400, 401, 403, 404, 405, 410, 501]
const MAX_SPARE_CODES = 100

const DOMAIN_REFUSED = "The PDS makes no accounts under this server's domain"

/** Matches the email address that this server gives to each account that it makes. */
export const COMMUNITY_EMAIL = /^community\+[\da-f]{16}@/

interface Applicant {
  handle: string
  password: string
  creator: string
  /** Called before the PDS is asked. From then on the account may exist, whatever the answer is. */
  onAsk(): void
}

interface SpareCode {
  code: string
  /** Set if the code was sent with this handle, and no answer said whether it was used. */
  sentWith?: string
}

/** Makes accounts on PDS_URL. An invite code that made no account is kept for the next sign-up. */
export class SignUps {
  readonly #adminPassword: string | undefined
  /** Runs one creator's sign-ups in turn, so that their failing ones share an invite code. */
  readonly #queue = new KeyedQueue({ maxWaitingPerKey: 256, maxWaitMs: 30_000 })
  #spareCodes: SpareCode[] = []

  constructor(adminPassword: string | undefined) {
    this.#adminPassword = adminPassword
  }

  /**
   * Makes the account, or signs in to it if another attempt with the same password has made it.
   * Throws a 400 or a 409 if the PDS will not give out the handle.
   */
  async signUp(pds: PdsClient, applicant: Applicant): Promise<Session> {
    const { handle, password, creator, onAsk } = applicant
    const domain = handle.slice(handle.indexOf('.') + 1)
    const { inviteCodeRequired } = await describeServer(pds, domain)
    if (await isHandleTaken(pds, handle)) return signInIfOurs(pds, applicant)

    const account = { handle, email: createEmail(domain), password }
    async function createAccount(inviteCode?: string): Promise<Session> {
      onAsk()
      const input = { ...account, inviteCode }
      return readSession(await pds.post('com.atproto.server.createAccount', input))
    }
    try {
      if (!inviteCodeRequired) return await createAccount()
      return await this.#queue.run(creator, () =>
        this.#useInviteCode(pds, handle, createAccount, this.#takeSpareCode(handle)),
      )
    } catch (error) {
      const explained = explainDomainRefusal(error, domain) ?? explainHandleRefusal(error)
      if (explained) throw explained
      // Another replica may have made the account since the check above. The reference PDS then
      // answers 400, or 500 if the two sign-ups overlapped.
      const status = error instanceof PdsError ? error.answer?.status : undefined
      const mayHaveLostRace = status === 400 || status === 500
      if (!mayHaveLostRace || !(await isHandleTaken(pds, handle))) throw error
      return signInIfOurs(pds, applicant)
    }
  }

  /** Signs up with the spare code, or with a new one if there is none or it is no longer valid. */
  async #useInviteCode(
    pds: PdsClient,
    handle: string,
    createAccount: (code: string) => Promise<Session>,
    spare?: SpareCode,
  ): Promise<Session> {
    const code = spare?.code ?? (await this.#createInviteCode(pds))
    try {
      return await createAccount(code)
    } catch (error) {
      if (getRefusal(error)?.code === 'InvalidInviteCode') {
        if (spare) return this.#useInviteCode(pds, handle, createAccount)
        throw error
      }
      const mayBeUsed = error instanceof PdsError && (error.answer?.status ?? 500) >= 500
      const unused = { code, sentWith: mayBeUsed ? handle : undefined }
      this.#spareCodes = [...this.#spareCodes, unused].slice(-MAX_SPARE_CODES)
      throw error
    }
  }

  /** Removes and returns a spare code that is certainly unused, or was sent with this handle. */
  #takeSpareCode(handle: string): SpareCode | undefined {
    const spare = this.#spareCodes.findLast(({ sentWith = handle }) => sentWith === handle)
    this.#spareCodes = this.#spareCodes.filter((other) => other !== spare)
    return spare
  }

  async #createInviteCode(pds: PdsClient): Promise<string> {
    if (!this.#adminPassword) throw createInvitesNeededError()
    const nsid = 'com.atproto.server.createInviteCode'
    const output = await pds.callAsAdmin(this.#adminPassword, nsid, { input: { useCount: 1 } })
    return readString(output, 'code')
  }
}

/** Creates an account's address. It is random, so nobody can block a name by registering it first. */
export function createEmail(domain: string): string {
  return `community+${randomBytes(8).toString('hex')}@${domain}`
}

/** Creates the error for a PDS that requires invite codes while we have no admin password. */
export function createInvitesNeededError(): PdsSettingError {
  return new PdsSettingError(
    'The PDS requires invite codes, and this server cannot make any',
    'the PDS needs invite codes: set PDS_ADMIN_PASSWORD',
  )
}

/**
 * Returns the PDS's description of itself. Throws a `PdsSettingError` if the server is not a PDS, or
 * if the description shows that it will make no account directly under the domain.
 */
async function describeServer(pds: PdsClient, domain: string): Promise<JsonObject> {
  const server = await fetchDescription(pds)
  const error = findSignUpError(pds, server, domain)
  if (error) throw error
  return server
}

/** Returns the PDS's description of itself. Throws a `PdsSettingError` if the server is not a PDS. */
export async function fetchDescription(pds: PdsClient, call?: XrpcCall): Promise<JsonObject> {
  let server: JsonObject
  try {
    server = await pds.call('com.atproto.server.describeServer', call)
  } catch (error) {
    const status = error instanceof PdsError ? error.answer?.status : undefined
    if (!NOT_A_PDS_STATUSES.includes(status ?? 0)) throw error
    throw createNotAPdsError(`${pds.url} answered describeServer with ${status}`)
  }
  if (Array.isArray(server.availableUserDomains)) return server
  throw createNotAPdsError(`${pds.url} lists no handle domains`)
}

/** Returns an error if the PDS's description shows that it makes no account under the domain. */
export function findSignUpError(
  pds: PdsClient,
  { availableUserDomains, phoneVerificationRequired }: JsonObject,
  domain: string,
): PdsSettingError | undefined {
  const suffixes = [availableUserDomains].flat()
  const sampleHandle = `c-name.${domain}`
  if (!isValidHandle(sampleHandle) || !isValidTld(sampleHandle)) {
    return createDomainError(domain, 'atproto allows no handles')
  }
  // The PDS checks a handle against the first of its domains that the handle ends with.
  const firstMatch = suffixes.find((suffix) => sampleHandle.endsWith(String(suffix)))
  if (firstMatch !== `.${domain}`) {
    return new PdsSettingError(
      DOMAIN_REFUSED,
      `the PDS gives no handles directly under INSTANCE_DOMAIN (${domain}): put .${domain} first in its PDS_SERVICE_HANDLE_DOMAINS`,
    )
  }
  if (phoneVerificationRequired === true) {
    return new PdsSettingError(
      'The PDS makes no account without a phone number',
      `${pds.url} requires a phone number for each account: set PDS_URL to a PDS that you run`,
    )
  }
  return undefined
}

/** Returns a `PdsSettingError` if `createAccount` was refused for the domain, whatever the name. */
export function explainDomainRefusal(error: unknown, domain: string): PdsSettingError | undefined {
  const refusal = getRefusal(error)
  const { code, remoteMessage = '' } = refusal ?? {}
  if (code === 'UnsupportedDomain' || (code === 'InvalidHandle' && /\bTLD\b/.test(remoteMessage))) {
    return createDomainError(domain, 'the PDS refuses handles', refusal)
  }
  // The reference PDS has no error name for an address that it refuses.
  if (code === 'InvalidEmail' || /email address is not supported/i.test(remoteMessage)) {
    return createDomainError(domain, 'the PDS refuses email addresses', refusal)
  }
  return undefined
}

/** Returns the error for our caller if `createAccount` was refused for the community's name. */
function explainHandleRefusal(error: unknown): XrpcError | undefined {
  const { code, remoteMessage = '' } = getRefusal(error) ?? {}
  if (code === 'HandleNotAvailable') return createHandleTakenError()
  if (code !== 'InvalidHandle') return undefined
  if (/too long/i.test(remoteMessage)) {
    return createInvalidRequestError(
      "name is too long for this server's PDS; the usual limit is 16 characters",
    )
  }
  return createInvalidRequestError("name is not one that this server's PDS allows in a handle")
}

/**
 * Asks the PDS whether an account has this handle. The answer to `createAccount` cannot tell us,
 * because it is a 500 for the handle of an inactive account.
 */
async function isHandleTaken(pds: PdsClient, handle: string): Promise<boolean> {
  try {
    await pds.call('com.atproto.repo.describeRepo', { params: { repo: handle } })
    return true
  } catch (error) {
    const refusal = getRefusal(error)
    if (!refusal) throw error
    return INACTIVE_ACCOUNT_ERRORS.includes(refusal.code ?? '')
  }
}

/** Signs in to an existing account. If our password does not open it, it is someone else's: 409. */
async function signInIfOurs(pds: PdsClient, { handle, password }: Applicant): Promise<Session> {
  try {
    return await pds.signIn(handle, password)
  } catch (error) {
    throw getRefusal(error) ? createHandleTakenError() : error
  }
}

function createHandleTakenError(): XrpcError {
  return new XrpcError(409, 'NameTaken', "This name is taken or reserved on this server's PDS")
}

function createNotAPdsError(finding: string): PdsSettingError {
  const fix = `${finding}, so it is not a PDS. Check PDS_URL`
  return new PdsSettingError('The address that this server has for its PDS is not a PDS', fix)
}

function createDomainError(
  domain: string,
  finding: string,
  answer?: PdsError['answer'],
): PdsSettingError {
  const fix = `${finding} under INSTANCE_DOMAIN (${domain}): set it to a public domain that you own`
  return new PdsSettingError(DOMAIN_REFUSED, fix, answer)
}
