// Creates a community's account on the PDS that the PDS_URL setting names.
import { randomBytes } from 'node:crypto'
import { isValidHandle, isValidTld } from '@atproto/syntax'
import { XrpcError } from '../../lib/errors.js'
import type { XrpcCall } from '../../lib/http/xrpc.js'
import type { JsonObject } from '../../lib/json.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { createInvalidRequestError } from '../../request-errors.js'
import { type PdsClient, parseSessionResponse, requireStringField, type Session } from './client.js'
import { getPdsResponseIfRefused, PdsError, PdsSettingError } from './errors.js'

const INACTIVE_ACCOUNT_ERRORS = ['RepoDeactivated', 'RepoSuspended', 'RepoTakendown']
/** The HTTP statuses that show, in an answer to `describeServer`, that the server is not a PDS. */
const NOT_A_PDS_STATUSES = [301, 302, 307, 308, 400, 401, 403, 404, 405, 410, 501]
const MAX_SPARE_CODES = 100

const DOMAIN_REFUSED = "The PDS makes no accounts under this server's domain"

/** The pattern of the email addresses that this server generates for communities' PDS accounts. */
export const COMMUNITY_EMAIL = /^community\+[\da-f]{16}@/

interface Applicant {
  handle: string
  password: string
  creator: string
  /**
   * Called just before `createAccount` is sent to the PDS. From then on the account may exist, even
   * if the call fails.
   */
  onAsk(): void
}

interface SpareCode {
  code: string
  /**
   * The handle of a sign-up that sent this invite code and got no clear answer. That sign-up may
   * have used up the code. Undefined if the code is known to be unused.
   */
  sentWith?: string
}

/**
 * Creates the communities' accounts on the PDS. If a sign-up fails, its invite code is kept for a
 * later sign-up.
 */
export class SignUps {
  readonly #adminPassword: string | undefined
  /**
   * A queue that runs each user's sign-ups one at a time. When a sign-up fails, the next can then
   * reuse its invite code instead of creating another.
   */
  readonly #queue = new KeyedQueue({ maxWaitingPerKey: 256, maxWaitMs: 30_000 })
  #spareCodes: SpareCode[] = []

  constructor(adminPassword: string | undefined) {
    this.#adminPassword = adminPassword
  }

  /**
   * Creates a PDS account and returns its session. If an earlier attempt already created the
   * account with the same password, this signs in instead. Throws a 400 or a 409 if the PDS refuses
   * the handle.
   */
  async createPdsAccountOrSignIn(pds: PdsClient, applicant: Applicant): Promise<Session> {
    const { handle, password, creator, onAsk } = applicant
    const domain = handle.slice(handle.indexOf('.') + 1)
    const { inviteCodeRequired } = await fetchDescriptionAndAssertCanSignUp(pds, domain)
    if (await isHandleTaken(pds, handle)) return signInOrThrowNameTaken(pds, applicant)

    const account = { handle, email: generateCommunityEmailAddress(domain), password }
    async function createAccount(inviteCode?: string): Promise<Session> {
      onAsk()
      const input = { ...account, inviteCode }
      return parseSessionResponse(
        await pds.callXrpcProcedure('com.atproto.server.createAccount', input),
      )
    }
    try {
      if (!inviteCodeRequired) return await createAccount()
      return await this.#queue.runJobWhenSlotIsFree(creator, () =>
        this.#createAccountWithInviteCode(
          pds,
          handle,
          createAccount,
          this.#takeSpareInviteCode(handle),
        ),
      )
    } catch (error) {
      const explained =
        mapDomainRefusalToSettingError(error, domain) ?? mapHandleRefusalToXrpcError(error)
      if (explained) throw explained
      // Another server process may have created the account since `isHandleTaken` was called above.
      // The reference PDS then answers 400, or 500 if the two sign-ups overlapped. So after either
      // status, check the handle again and try to sign in.
      const status = error instanceof PdsError ? error.answer?.status : undefined
      const mayHaveLostRace = status === 400 || status === 500
      if (!mayHaveLostRace || !(await isHandleTaken(pds, handle))) throw error
      return signInOrThrowNameTaken(pds, applicant)
    }
  }

  /**
   * Calls `createAccount` with an invite code. It first tries the spare code, which is one left
   * over from a failed sign-up. If there is no spare code or the PDS rejects it, a new code is
   * created. If the sign-up fails for a reason other than its invite code, the code is kept as a
   * spare.
   */
  async #createAccountWithInviteCode(
    pds: PdsClient,
    handle: string,
    createAccount: (code: string) => Promise<Session>,
    spare?: SpareCode,
  ): Promise<Session> {
    const code = spare?.code ?? (await this.#createInviteCode(pds))
    try {
      return await createAccount(code)
    } catch (error) {
      if (getPdsResponseIfRefused(error)?.code === 'InvalidInviteCode') {
        if (spare) return this.#createAccountWithInviteCode(pds, handle, createAccount)
        throw error
      }
      const mayBeUsed = error instanceof PdsError && (error.answer?.status ?? 500) >= 500
      const unused = { code, sentWith: mayBeUsed ? handle : undefined }
      this.#spareCodes = [...this.#spareCodes, unused].slice(-MAX_SPARE_CODES)
      throw error
    }
  }

  /**
   * Takes an invite code from those left over by failed sign-ups. The code is either known to be
   * unused, or was last sent in a sign-up for this same handle.
   */
  #takeSpareInviteCode(handle: string): SpareCode | undefined {
    const spare = this.#spareCodes.findLast(({ sentWith = handle }) => sentWith === handle)
    this.#spareCodes = this.#spareCodes.filter((other) => other !== spare)
    return spare
  }

  async #createInviteCode(pds: PdsClient): Promise<string> {
    if (!this.#adminPassword) throw createInvitesNeededError()
    const nsid = 'com.atproto.server.createInviteCode'
    const output = await pds.callAsAdmin(this.#adminPassword, nsid, { input: { useCount: 1 } })
    return requireStringField(output, 'code')
  }
}

/**
 * Generates the email address for a community's PDS account. The address is random, so nobody can
 * block a community's name by signing up with its address first.
 */
export function generateCommunityEmailAddress(domain: string): string {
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
 * Returns the PDS's answer to `describeServer`. Throws a `PdsSettingError` if the server is not a
 * PDS, or if its answer shows that we cannot create accounts with handles like `c-name.<domain>`.
 */
async function fetchDescriptionAndAssertCanSignUp(
  pds: PdsClient,
  domain: string,
): Promise<JsonObject> {
  const server = await fetchServerDescription(pds)
  const error = findPdsSettingBlockingSignUp(pds, server, domain)
  if (error) throw error
  return server
}

/** Returns the PDS's description of itself. Throws a `PdsSettingError` if the server is not a PDS. */
export async function fetchServerDescription(pds: PdsClient, call?: XrpcCall): Promise<JsonObject> {
  let server: JsonObject
  try {
    server = await pds.callXrpcMethod('com.atproto.server.describeServer', call)
  } catch (error) {
    const status = error instanceof PdsError ? error.answer?.status : undefined
    if (!NOT_A_PDS_STATUSES.includes(status ?? 0)) throw error
    throw createNotAPdsError(`${pds.url} answered describeServer with ${status}`)
  }
  if (Array.isArray(server.availableUserDomains)) return server
  throw createNotAPdsError(`${pds.url} lists no handle domains`)
}

/**
 * Returns an error if the PDS's description shows that this server cannot create accounts there
 * with handles like `c-name.<domain>`. The error names the setting to change.
 */
export function findPdsSettingBlockingSignUp(
  pds: PdsClient,
  { availableUserDomains, phoneVerificationRequired }: JsonObject,
  domain: string,
): PdsSettingError | undefined {
  const suffixes = [availableUserDomains].flat()
  const sampleHandle = `c-name.${domain}`
  if (!isValidHandle(sampleHandle) || !isValidTld(sampleHandle)) {
    return createInstanceDomainRefusedError(domain, 'atproto allows no handles')
  }
  // The PDS validates a handle against the first of its domains that the handle ends with. That
  // first match must be exactly our domain. For example, if `.example.com` is listed before
  // `.coves.example.com`, the PDS refuses the handle `c-name.coves.example.com`.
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

/**
 * Returns a `PdsSettingError` if the PDS refused `createAccount` because of this server's domain,
 * which means that no other community name would work either. Otherwise returns undefined.
 */
export function mapDomainRefusalToSettingError(
  error: unknown,
  domain: string,
): PdsSettingError | undefined {
  const refusal = getPdsResponseIfRefused(error)
  const { code, remoteMessage = '' } = refusal ?? {}
  if (code === 'UnsupportedDomain' || (code === 'InvalidHandle' && /\bTLD\b/.test(remoteMessage))) {
    return createInstanceDomainRefusedError(domain, 'the PDS refuses handles', refusal)
  }
  // The reference PDS has no specific error code for a refused email address, so match its message.
  if (code === 'InvalidEmail' || /email address is not supported/i.test(remoteMessage)) {
    return createInstanceDomainRefusedError(domain, 'the PDS refuses email addresses', refusal)
  }
  return undefined
}

/**
 * Returns the error to send to our client if the PDS refused `createAccount` because of the
 * community's name. Otherwise returns undefined.
 */
function mapHandleRefusalToXrpcError(error: unknown): XrpcError | undefined {
  const { code, remoteMessage = '' } = getPdsResponseIfRefused(error) ?? {}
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
 * Tells whether any account on the PDS, active or not, has this handle. Trying `createAccount`
 * would not show this reliably, because it answers 500 for the handle of an inactive account.
 */
async function isHandleTaken(pds: PdsClient, handle: string): Promise<boolean> {
  try {
    await pds.callXrpcMethod('com.atproto.repo.describeRepo', { params: { repo: handle } })
    return true
  } catch (error) {
    const refusal = getPdsResponseIfRefused(error)
    if (!refusal) throw error
    return INACTIVE_ACCOUNT_ERRORS.includes(refusal.code ?? '')
  }
}

/**
 * Signs in to an existing account. If the PDS rejects our password, the account belongs to someone
 * else, and this throws a 409 that says the name is taken.
 */
async function signInOrThrowNameTaken(
  pds: PdsClient,
  { handle, password }: Applicant,
): Promise<Session> {
  try {
    return await pds.signIn(handle, password)
  } catch (error) {
    throw getPdsResponseIfRefused(error) ? createHandleTakenError() : error
  }
}

function createHandleTakenError(): XrpcError {
  return new XrpcError(409, 'NameTaken', "This name is taken or reserved on this server's PDS")
}

function createNotAPdsError(finding: string): PdsSettingError {
  const fix = `${finding}, so it is not a PDS. Check PDS_URL`
  return new PdsSettingError('The address that this server has for its PDS is not a PDS', fix)
}

function createInstanceDomainRefusedError(
  domain: string,
  finding: string,
  answer?: PdsError['answer'],
): PdsSettingError {
  const fix = `${finding} under INSTANCE_DOMAIN (${domain}): set it to a public domain that you own`
  return new PdsSettingError(DOMAIN_REFUSED, fix, answer)
}
