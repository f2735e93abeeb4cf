// The `doctor` command's checks of the settings that decide who can sign in, and who can create a
// community.
import { DidResolver } from '../../auth/identity/did-resolver.js'
import { JwksFetcher } from '../../auth/tokens/jwks.js'
import type { Config } from '../../config.js'
import type { Database } from '../../database/database.js'
import { LookupError } from '../../lib/cache/lookup-cache.js'
import { describeRootCause, OperatorError } from '../../lib/errors.js'
import { FetchError, fetchJsonObject } from '../../lib/http/fetch.js'
import {
  awaitResultOrFetchError,
  createErrorWithAdvice,
  type NetworkContext,
  type Warn,
} from './check.js'

/**
 * The DID of a long-standing account, used to test a PLC directory. The public directory and all of
 * its mirrors should be able to resolve it.
 */
export const PUBLIC_DID = 'did:plc:ewvi7nxzyoun6zhxrhs64oiz'

const MAX_CALLERS_TRIED = 3
const MAX_CREATORS_TRIED = 20

/**
 * Checks that PLC_DIRECTORY_URL points to a PLC directory, by asking it for the DID documents of
 * this server's recent users and of one well-known account. The check passes if the answer is one
 * of those documents, or a PLC directory's error message, such as "DID not registered". A bare 404
 * is not enough, because any web server can send that.
 */
export async function checkPlcDirectory(
  { config: { plcUrl }, fetch }: NetworkContext,
  database: Database | undefined,
  warn: Warn,
): Promise<string> {
  const advice = 'Check PLC_DIRECTORY_URL, and that this machine can reach it with no proxy'
  const callers = database ? await listRecentCallerPlcDids(database) : []
  let isDirectory = false
  for (const did of [...callers, PUBLIC_DID]) {
    const document = await awaitResultOrFetchError(fetchJsonObject(fetch, `${plcUrl}/${did}`))
    if (document instanceof FetchError) {
      if (document.status !== 404 && document.status !== 410)
        throw createErrorWithAdvice(document, advice)
      isDirectory ||= /^DID not (registered|available)/i.test(document.remoteMessage ?? '')
    } else if (document.id === did) {
      return `${plcUrl} resolves DIDs`
    }
  }
  if (!isDirectory)
    throw createErrorWithAdvice(`${plcUrl} answers, but is not a PLC directory`, advice)
  warn(`${plcUrl} knows no public account or recent caller, so only its own accounts can sign in`)
  return `${plcUrl} is a PLC directory`
}

async function listRecentCallerPlcDids({ read: db }: Database): Promise<string[]> {
  const rows = await db
    .selectFrom('callers')
    .select('did')
    .where('did', 'like', 'did:plc:%')
    .orderBy('seen_at', 'desc')
    .limit(MAX_CALLERS_TRIED)
    .execute()
  return rows.map(({ did }) => did)
}

/**
 * Checks that the AUTH_CREDENTIALS setting, which lists the accepted kinds of token, includes
 * service tokens. A PDS sends a service token with every call that it proxies. Also warns of OAuth
 * settings that would make valid tokens fail, or that have no effect.
 */
export async function checkAuthCredentialsSetting({ auth }: Config, warn: Warn): Promise<string> {
  if (!auth.credentials.includes('service')) {
    throw new OperatorError(
      'A PDS sends a service token with each call that it proxies, so all of those are refused. Add service to AUTH_CREDENTIALS',
    )
  }
  if (auth.strict && auth.credentials.includes('oauth')) {
    warn("AUTH_STRICT refuses OAuth tokens that are addressed to a PDS, as a PDS's own tokens are")
  }
  if (auth.trustedIssuers.length > 0 && !auth.credentials.includes('oauth')) {
    warn('AUTH_TRUSTED_ISSUERS has no effect unless AUTH_CREDENTIALS has oauth')
  }
  return `accepts ${auth.credentials.join(', ')}`
}

/**
 * Checks that each issuer in AUTH_TRUSTED_ISSUERS publishes a usable signing key. The keys are
 * fetched in the same way as when the server verifies a token from that issuer.
 */
export async function checkTrustedIssuerKeys({ config, fetch }: NetworkContext): Promise<string> {
  const { trustedIssuers } = config.auth
  const advice = 'Check that AUTH_TRUSTED_ISSUERS has the iss of its tokens'
  const jwks = new JwksFetcher(fetch, trustedIssuers)
  for (const issuer of trustedIssuers) {
    const keys = await awaitResultOrFetchError(jwks.fetchKeySet(issuer))
    if (keys instanceof FetchError) throw createErrorWithAdvice(keys, advice)
    if (keys.length === 0)
      throw createErrorWithAdvice(`${issuer} publishes no key that can be used`, advice)
  }
  return trustedIssuers.length > 0 ? 'each trusted issuer publishes keys' : 'not set'
}

/**
 * Checks that at least one DID in the COMMUNITY_CREATORS setting can be resolved. That setting
 * lists the accounts that may create communities. An account whose DID does not resolve cannot sign
 * in.
 */
export async function checkCreatorDidsResolve(
  { config, fetch }: NetworkContext,
  warn: Warn,
): Promise<string> {
  if (!config.communityCreators) return 'anyone may create a community'
  const resolver = new DidResolver(fetch, config.plcUrl)
  const creators = config.communityCreators.slice(0, MAX_CREATORS_TRIED)
  async function tryResolveDidOrWarn(did: string): Promise<boolean> {
    try {
      await resolver.resolveDid(did)
      return true
    } catch (error) {
      if (!(error instanceof LookupError)) throw error
      warn(`${did} does not resolve: ${describeRootCause(error)}`)
      return false
    }
  }
  const results = await Promise.all(creators.map(tryResolveDidOrWarn))
  const resolvedCount = results.filter(Boolean).length
  if (resolvedCount === 0) {
    throw new OperatorError('No creator can sign in. Check the DIDs in COMMUNITY_CREATORS')
  }
  return `${resolvedCount} of the ${creators.length} DIDs that were tried can sign in`
}
