// Checks whether communities can be created on PDS_URL. These checks need no database, and change
// nothing on the PDS.
import { describeRootCause, OperatorError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import type { XrpcCall } from '../../lib/http/xrpc.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import type { CommunityContext, PdsSettings } from '../settings.js'
import { PDS_TIMING, PdsClient } from './client.js'
import { createPassword } from './credentials.js'
import { getRefusal, PdsError, PdsSettingError } from './errors.js'
import {
  createEmail,
  createInvitesNeededError,
  explainDomainRefusal,
  fetchDescription,
  findSignUpError,
} from './sign-up.js'

/** A well-formed DID that nobody has. */
const UNUSED_DID = `did:plc:${'2'.repeat(24)}`
/** The size of the largest banner that this server uploads. */
const LARGEST_IMAGE_BYTES = 2_000_000
/** How many accounts the reference relay takes from a PDS, until its operator raises the limit. */
const RELAY_ACCOUNT_LIMIT = 100
const RELAY_WARNING_ACCOUNTS = 80

type SetupContext = Pick<CommunityContext, 'config' | 'fetch'>

/**
 * Checks for `doctor` that the PDS will create accounts for this server. Throws an `OperatorError`
 * that names the fix if it will not. What could cause trouble later goes to `onWarning`.
 */
export async function checkPdsSettings(
  { config, fetch }: SetupContext,
  onWarning: (text: string) => void,
): Promise<string> {
  if (!config.pds) return 'not set'
  const pds = new PdsClient(fetch, config.pds.url)
  try {
    const server = await checkDomainAndPassword(pds, config.pds, config.instanceDomain)
    const signUpWarning = await trySignUp(pds, config.instanceDomain)
    const dids = await listFirstAccounts(pds)
    const warnings = [
      signUpWarning,
      warnOfUploadLimit(server),
      await warnOfRateLimits(pds),
      warnOfRelayLimit(dids.length),
      await warnOfOtherDirectory(fetch, config.plcUrl, dids),
    ]
    for (const warning of warnings) if (warning) onWarning(warning)
    return `${pds.url} answers, and fits the settings`
  } catch (error) {
    throw toOperatorError(error)
  }
}

/**
 * Returns the warnings for the server's start, such as for a rejected admin password. A PDS that is
 * down or slow gives no warning, because it may be starting at the same time.
 */
export async function findPdsWarnings({ config, fetch }: SetupContext): Promise<string[]> {
  if (!config.pds) return []
  const pds = new PdsClient(fetch, config.pds.url)
  try {
    const call = { timeoutMs: PDS_TIMING.startupTimeoutMs }
    await checkDomainAndPassword(pds, config.pds, config.instanceDomain, call)
    return []
  } catch (error) {
    if (!(error instanceof PdsError)) throw error
    return error instanceof PdsSettingError ? [describeRootCause(error)] : []
  }
}

/** Throws a `PdsSettingError` if the PDS rejects the admin password. The call only reads. */
export async function checkAdminPassword(
  pds: PdsClient,
  adminPassword: string,
  call?: XrpcCall,
): Promise<void> {
  const options = { ...call, params: { dids: UNUSED_DID } }
  await pds.callAsAdmin(adminPassword, 'com.atproto.admin.getAccountInfos', options)
}

/** Converts a `PdsError` to a line that tells the operator what to do. Other errors are unchanged. */
export function toOperatorError(error: unknown): unknown {
  if (!(error instanceof PdsError)) return error
  if (error instanceof PdsSettingError) return new OperatorError(describeRootCause(error))
  const isRateLimited = error.answer?.status === 429
  const fix = isRateLimited
    ? "Exempt this machine's address in the PDS's PDS_RATE_LIMIT_BYPASS_IPS"
    : "Check PDS_URL, and the PDS's own log"
  return new OperatorError(`${describeRootCause(error)}. ${fix}`)
}

/**
 * Checks the PDS's handle domains and our admin password, and returns the PDS's description. If
 * both settings are wrong, the error names both.
 */
async function checkDomainAndPassword(
  pds: PdsClient,
  { adminPassword }: PdsSettings,
  domain: string,
  call?: XrpcCall,
): Promise<JsonObject> {
  const server = await fetchDescription(pds, call)
  const errors = [findSignUpError(pds, server, domain)]
  if (adminPassword) {
    await checkAdminPassword(pds, adminPassword, call).catch((error) => {
      // A wrong setting that is already known must not be lost because this call failed.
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
 * Sends a sign-up that cannot succeed, to learn whether the PDS accepts our handles and email
 * addresses. It has a false invite code, and claims a DID without the proof that a PDS requires for
 * that. The reference PDS checks those two after the handle and the address. Returns a warning if
 * the answer shows nothing.
 */
async function trySignUp(pds: PdsClient, domain: string): Promise<string | undefined> {
  try {
    await pds.post('com.atproto.server.createAccount', {
      handle: `c-doctor.${domain}`,
      email: createEmail(domain),
      password: createPassword(),
      inviteCode: 'not-an-invite-code',
      did: UNUSED_DID,
    })
  } catch (error) {
    const refusal = getRefusal(error)
    if (!refusal) throw error
    const domainError = explainDomainRefusal(error, domain)
    if (domainError) throw domainError
    const { status, code, remoteMessage = '' } = refusal
    if (status === 401 || code === 'InvalidInviteCode' || /already taken/i.test(remoteMessage))
      return
    if (code === 'InvalidHandle') {
      throw new OperatorError(`the PDS refuses handles under INSTANCE_DOMAIN (${domain})`)
    }
    // A PDS behind an entryway, such as each of Bluesky's, makes accounts only for that entryway.
    if (/entryway/i.test(remoteMessage)) {
      throw new OperatorError('the PDS takes no sign-ups itself. Set PDS_URL to a PDS that you run')
    }
  }
  return "The PDS's answer to a trial sign-up does not show whether it makes accounts. Create a community to find out"
}

/** Returns the DIDs of the PDS's first accounts: one more than a relay takes, if it has so many. */
async function listFirstAccounts(pds: PdsClient): Promise<string[]> {
  const params = { limit: String(RELAY_ACCOUNT_LIMIT + 1) }
  const { repos } = await pds.call('com.atproto.sync.listRepos', { params })
  return Array.isArray(repos) ? repos.filter(isObject).map(({ did }) => String(did)) : []
}

function warnOfUploadLimit({ blobUploadLimit: limit }: JsonObject): string | undefined {
  if (typeof limit !== 'number' || limit >= LARGEST_IMAGE_BYTES) return undefined
  return `The PDS refuses images over ${limit} bytes. Set its PDS_BLOB_UPLOAD_LIMIT to at least ${LARGEST_IMAGE_BYTES}`
}

/** Warns if the PDS sends `RateLimit-*` headers, which it leaves out for an exempt address. */
async function warnOfRateLimits(pds: PdsClient): Promise<string | undefined> {
  const { headers } = await pds.callRaw('com.atproto.server.describeServer')
  if (headers?.['ratelimit-limit'] === undefined) return undefined
  return "The PDS limits calls from this machine, and all of this server's users share that limit. Add its address to the PDS's PDS_RATE_LIMIT_BYPASS_IPS, in both forms: 10.0.0.5,::ffff:10.0.0.5"
}

function warnOfRelayLimit(accounts: number): string | undefined {
  if (accounts < RELAY_WARNING_ACCOUNTS) return undefined
  const count = accounts > RELAY_ACCOUNT_LIMIT ? `more than ${RELAY_ACCOUNT_LIMIT}` : accounts
  return `The PDS has ${count} accounts, and each community is one. A relay passes on only the first ${RELAY_ACCOUNT_LIMIT} accounts of a PDS, unless its operator has raised that limit. Ask the operator of each relay in the PDS's PDS_CRAWLERS to raise it`
}

/** Warns if our PLC directory does not know one of the PDS's accounts, and so is not the PDS's. */
async function warnOfOtherDirectory(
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
    // The check of the directory itself reports that it is unreachable.
    if (error instanceof FetchError) return undefined
    throw error
  }
  return `${plcUrl} does not know the PDS's account ${did}, so the PDS's users cannot sign in here. Set PLC_DIRECTORY_URL to the PDS's PDS_DID_PLC_URL`
}
