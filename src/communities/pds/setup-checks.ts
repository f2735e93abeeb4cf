// Checks whether this server can create accounts for communities on the PDS at PDS_URL. These
// checks need no database, and change nothing on the PDS.
import { describeRootCause, OperatorError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import type { XrpcCall } from '../../lib/http/xrpc.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import type { CommunityContext, PdsSettings } from '../settings.js'
import { PDS_TIMING, PdsClient } from './client.js'
import { createPassword } from './credentials.js'
import { getPdsResponseIfRefused, PdsError, PdsSettingError } from './errors.js'
import {
  createInvitesNeededError,
  fetchServerDescription,
  findPdsSettingBlockingSignUp,
  generateCommunityEmailAddress,
  mapDomainRefusalToSettingError,
} from './sign-up.js'

/** A well-formed DID that belongs to no account, for test requests that must not affect anyone. */
const UNUSED_DID = `did:plc:${'2'.repeat(24)}`
/**
 * The size of the largest image that this server uploads to the PDS, which is a community's banner.
 */
const LARGEST_IMAGE_BYTES = 2_000_000
/**
 * The number of accounts on one PDS whose events Bluesky's relay software passes on by default. The
 * relay's operator can raise this limit.
 */
const RELAY_ACCOUNT_LIMIT = 100
const RELAY_WARNING_ACCOUNTS = 80

type SetupContext = Pick<CommunityContext, 'config' | 'fetch'>

/**
 * Checks, for the `doctor` command, that the PDS will let this server create accounts for
 * communities. If the PDS would refuse, this throws an `OperatorError` that says what to change.
 * Problems that could cause trouble only later, such as a low upload limit, are passed to
 * `onWarning`.
 */
export async function checkPdsSettings(
  { config, fetch }: SetupContext,
  onWarning: (text: string) => void,
): Promise<string> {
  if (!config.pds) return 'not set'
  const pds = new PdsClient(fetch, config.pds.url)
  try {
    const server = await fetchAndValidatePdsSetup(pds, config.pds, config.instanceDomain)
    const signUpWarning = await checkSignUpWithoutCreatingAccount(pds, config.instanceDomain)
    const dids = await listFirstAccountDids(pds)
    const warnings = [
      signUpWarning,
      findUploadLimitWarning(server),
      await probePdsForRateLimitWarning(pds),
      findRelayAccountLimitWarning(dids.length),
      await findPlcDirectoryMismatchWarning(fetch, config.plcUrl, dids),
    ]
    for (const warning of warnings) if (warning) onWarning(warning)
    return `${pds.url} answers, and fits the settings`
  } catch (error) {
    throw mapPdsErrorToOperatorError(error)
  }
}

/**
 * Returns the warnings about PDS settings that the server logs at startup, for example that the PDS
 * rejects the admin password. A PDS that is down or slow causes no warning, because it may be
 * starting at the same time as this server.
 */
export async function probePdsForConfigWarnings({
  config,
  fetch,
}: SetupContext): Promise<string[]> {
  if (!config.pds) return []
  const pds = new PdsClient(fetch, config.pds.url)
  try {
    const call = { timeoutMs: PDS_TIMING.startupTimeoutMs }
    await fetchAndValidatePdsSetup(pds, config.pds, config.instanceDomain, call)
    return []
  } catch (error) {
    if (!(error instanceof PdsError)) throw error
    return error instanceof PdsSettingError ? [describeRootCause(error)] : []
  }
}

/**
 * Throws a `PdsSettingError` if the PDS rejects the admin password. The password is tested with an
 * admin request that changes nothing.
 */
export async function checkAdminPassword(
  pds: PdsClient,
  adminPassword: string,
  call?: XrpcCall,
): Promise<void> {
  const options = { ...call, params: { dids: UNUSED_DID } }
  await pds.callAsAdmin(adminPassword, 'com.atproto.admin.getAccountInfos', options)
}

/**
 * Converts a `PdsError` to an `OperatorError` whose message tells the operator what to do. Any
 * other error is returned unchanged.
 */
export function mapPdsErrorToOperatorError(error: unknown): unknown {
  if (!(error instanceof PdsError)) return error
  if (error instanceof PdsSettingError) return new OperatorError(describeRootCause(error))
  const isRateLimited = error.answer?.status === 429
  const fix = isRateLimited
    ? "Exempt this machine's address in the PDS's PDS_RATE_LIMIT_BYPASS_IPS"
    : "Check PDS_URL, and the PDS's own log"
  return new OperatorError(`${describeRootCause(error)}. ${fix}`)
}

/**
 * Checks that the PDS offers handles under `domain`, and that it accepts our admin password. If
 * both checks fail, the thrown error reports both. Returns the PDS's `describeServer` response.
 */
async function fetchAndValidatePdsSetup(
  pds: PdsClient,
  { adminPassword }: PdsSettings,
  domain: string,
  call?: XrpcCall,
): Promise<JsonObject> {
  const server = await fetchServerDescription(pds, call)
  const errors = [findPdsSettingBlockingSignUp(pds, server, domain)]
  if (adminPassword) {
    await checkAdminPassword(pds, adminPassword, call).catch((error) => {
      // Collect a rejected password as one more wrong setting. Rethrow other errors, with one
      // exception: if `errors[0]` already holds a wrong setting, ignore a PDS failure such as a
      // timeout, so that the wrong setting is still reported.
      if (error instanceof PdsSettingError) errors.push(error)
      else if (!(errors[0] && error instanceof PdsError)) throw error
    })
  } else if (server.inviteCodeRequired) {
    errors.push(createInvitesNeededError())
  }
  const fixes = errors.filter(Boolean).map((error) => describeRootCause(error))
  if (fixes.length === 0) return server
  throw new PdsSettingError('The PDS makes no accounts for this server', fixes.join('. Also, '))
}

/**
 * Tests whether the PDS accepts this server's handles and email addresses, without creating an
 * account. It sends a `createAccount` request that is certain to be refused: the invite code is
 * made up, and the request claims a DID without proof of owning it. Bluesky's PDS software checks
 * the handle and the email address first, so a refusal of the invite code or the DID means that
 * both were accepted. Returns a warning if the response is inconclusive.
 */
async function checkSignUpWithoutCreatingAccount(
  pds: PdsClient,
  domain: string,
): Promise<string | undefined> {
  try {
    await pds.callXrpcProcedure('com.atproto.server.createAccount', {
      handle: `c-doctor.${domain}`,
      email: generateCommunityEmailAddress(domain),
      password: createPassword(),
      inviteCode: 'not-an-invite-code',
      did: UNUSED_DID,
    })
  } catch (error) {
    const refusal = getPdsResponseIfRefused(error)
    if (!refusal) throw error
    const domainError = mapDomainRefusalToSettingError(error, domain)
    if (domainError) throw domainError
    const { status, code, remoteMessage = '' } = refusal
    if (status === 401 || code === 'InvalidInviteCode' || /already taken/i.test(remoteMessage))
      return
    if (code === 'InvalidHandle') {
      throw new OperatorError(`the PDS refuses handles under INSTANCE_DOMAIN (${domain})`)
    }
    // An entryway is a separate server that handles sign-ups for a group of PDSes, as bsky.social
    // does for Bluesky's. A PDS behind one refuses direct sign-ups, so this server cannot use it.
    if (/entryway/i.test(remoteMessage)) {
      throw new OperatorError('the PDS takes no sign-ups itself. Set PDS_URL to a PDS that you run')
    }
  }
  return "The PDS's answer to a trial sign-up does not show whether it makes accounts. Create a community to find out"
}

/**
 * Returns the DIDs of the first accounts that the PDS lists. It asks for one more than the number
 * of accounts that a relay accepts from one PDS, so the caller can tell if the PDS exceeds that
 * limit.
 */
async function listFirstAccountDids(pds: PdsClient): Promise<string[]> {
  const params = { limit: String(RELAY_ACCOUNT_LIMIT + 1) }
  const { repos } = await pds.callXrpcMethod('com.atproto.sync.listRepos', { params })
  return Array.isArray(repos) ? repos.filter(isObject).map(({ did }) => String(did)) : []
}

function findUploadLimitWarning({ blobUploadLimit: limit }: JsonObject): string | undefined {
  if (typeof limit !== 'number' || limit >= LARGEST_IMAGE_BYTES) return undefined
  return `The PDS refuses images over ${limit} bytes. Set its PDS_BLOB_UPLOAD_LIMIT to at least ${LARGEST_IMAGE_BYTES}`
}

/**
 * Returns a warning if the PDS rate-limits this machine. That shows in the `RateLimit-*` response
 * headers, which the PDS omits for an IP address that is exempt from its limits.
 */
async function probePdsForRateLimitWarning(pds: PdsClient): Promise<string | undefined> {
  const { headers } = await pds.fetchRawXrpcResponse('com.atproto.server.describeServer')
  if (headers?.['ratelimit-limit'] === undefined) return undefined
  return "The PDS limits calls from this machine, and all of this server's users share that limit. Add its address to the PDS's PDS_RATE_LIMIT_BYPASS_IPS, in both forms: 10.0.0.5,::ffff:10.0.0.5"
}

function findRelayAccountLimitWarning(accounts: number): string | undefined {
  if (accounts < RELAY_WARNING_ACCOUNTS) return undefined
  const count = accounts > RELAY_ACCOUNT_LIMIT ? `more than ${RELAY_ACCOUNT_LIMIT}` : accounts
  return `The PDS has ${count} accounts, and each community is one. A relay passes on only the first ${RELAY_ACCOUNT_LIMIT} accounts of a PDS, unless its operator has raised that limit. Ask the operator of each relay in the PDS's PDS_CRAWLERS to raise it`
}

/**
 * Returns a warning if the PDS seems to use a different PLC directory from this server. The test is
 * whether this server's directory (`plcUrl`) knows the DID of one of the PDS's accounts (`dids`).
 */
async function findPlcDirectoryMismatchWarning(
  fetch: Fetch,
  plcUrl: string,
  dids: string[],
): Promise<string | undefined> {
  const did = dids.find((each) => /^did:plc:[a-z2-7]{24}$/.test(each))
  if (!did) return undefined
  try {
    const { status } = await fetch(`${plcUrl}/${did}`)
    if (status !== 404) return undefined
  } catch (error) {
    // Give no warning if the directory is unreachable, because a separate check of the `doctor`
    // command reports that.
    if (error instanceof FetchError) return undefined
    throw error
  }
  return `${plcUrl} does not know the PDS's account ${did}, so the PDS's users cannot sign in here. Set PLC_DIRECTORY_URL to the PDS's PDS_DID_PLC_URL`
}
