// Finds settings that let the server start, but that an operator would want to hear about.
import { isAtprotoDid } from '@atproto/did'
import type { Redis } from 'ioredis'
import { loadSecp256k1Addon } from './auth/identity/keys.js'
import type { Config } from './config.js'
import { isProgrammingError } from './database/database.js'
import { describeRootCause } from './lib/errors.js'
import { assertRedisSupportsRateLimits } from './limits.js'

/**
 * The smallest plausible value of each of these millisecond settings. An operator who sets a
 * smaller value, other than 0, probably meant seconds.
 */
const MIN_PLAUSIBLE_MS = { SHUTDOWN_DELAY_MS: 100, OVERLOAD_DELAY_MS: 20 }

/**
 * Returns a warning for each setting that is unsafe or probably a mistake. It contacts no database
 * or other server.
 */
export function findSettingWarnings(config: Config): string[] {
  const { auth, production, publicUrl, instanceDid, instanceDomain, database } = config
  const isHttps = publicUrl.startsWith('https:')
  return [
    ...config.nearMisses,
    config.proxyWarning,
    auth.skipVerify && 'AUTH_SKIP_VERIFY is on: tokens are not verified, so anyone can be anyone',
    auth.allowPrivateNetwork &&
      'AUTH_ALLOW_PRIVATE_NETWORK is on: a token can make this server fetch from private addresses',
    production &&
      !isHttps &&
      'APPVIEW_PUBLIC_URL is not https: DPoP proofs, image URLs and the DID document depend on it',
    production &&
      isHttps &&
      config.proxies === 0 &&
      "TRUST_PROXY is not set, though an https APPVIEW_PUBLIC_URL needs a proxy: all anonymous callers share the rate limits of the proxy's address",
    getWarningIfPdsWouldRefuseDid(instanceDid),
    looksLikeIpAddress(instanceDomain) &&
      `handles such as c-name.${instanceDomain} are not valid: set APPVIEW_PUBLIC_URL or INSTANCE_DOMAIN to a host name, not an IP address`,
    database.dialect === 'sqlite' &&
      /^~[/\\]/.test(database.path) &&
      'DATABASE_URL leads into a folder named ~ in the working folder. To use the home folder, stop the server and move the files there',
    getWarningIfMsLooksLikeSeconds('SHUTDOWN_DELAY_MS', config.shutdownDelayMs),
    getWarningIfMsLooksLikeSeconds('OVERLOAD_DELAY_MS', config.overloadDelayMs),
    !loadSecp256k1Addon() &&
      'the optional secp256k1 package did not load: ES256K tokens verify several times slower',
  ].filter((warning) => typeof warning === 'string')
}

/**
 * Returns a warning if PDSes would refuse to proxy requests to a service with this DID. Returns
 * undefined if the DID is acceptable.
 */
export function getWarningIfPdsWouldRefuseDid(did: string): string | undefined {
  const host = /^did:web:(.*)/.exec(did)?.[1] ?? ''
  if (isAtprotoDid(did) && !looksLikeIpAddress(host)) return undefined
  return `PDSes refuse the DID ${did}: set APPVIEW_PUBLIC_URL or INSTANCE_DID to a host name with no port or path, not an IP address (only localhost may have a port)`
}

/**
 * Whether a host counts as an IP address under atproto's rule: its last dot-separated label starts
 * with a digit.
 */
function looksLikeIpAddress(host: string): boolean {
  return /(^|\.)\d[^.]*$/.test(host)
}

function getWarningIfMsLooksLikeSeconds(
  name: keyof typeof MIN_PLAUSIBLE_MS,
  value: number,
): string | undefined {
  if (value === 0 || value >= MIN_PLAUSIBLE_MS[name]) return undefined
  return `${name} is only ${value} ms: it counts milliseconds, not seconds`
}

/**
 * Checks how Redis is configured. Returns a warning if Redis could lose its records of used tokens,
 * which would allow replays, or if it refuses the commands that rate limiting needs.
 */
export async function findRedisWarnings(redis: Redis | undefined): Promise<string[]> {
  if (!redis) return []
  // Some hosted Redis services forbid the INFO command. `info` is then empty, and the checks that
  // need it give no warning.
  const [info = '', counterError] = await Promise.all([
    redis.info().catch((error) => void rethrowIfProgrammingError(error)),
    assertRedisSupportsRateLimits(redis).catch(rethrowIfProgrammingError),
  ])
  const evictsKeys =
    /^maxmemory:[1-9]/m.test(info) && /^maxmemory_policy:(?!noeviction)/m.test(info)
  return [
    info.includes('aof_enabled:0') &&
      'REDIS_URL has no append-only file: if Redis restarts, used tokens can be replayed. Set appendonly yes',
    evictsKeys &&
      'REDIS_URL evicts keys: when Redis is full, used tokens can be replayed. Set maxmemory-policy noeviction',
    counterError &&
      `REDIS_URL cannot share the rate limits, so each replica counts by itself. Its user needs +@scripting +@transaction +@read +@write. Redis said: ${describeRootCause(counterError)}`,
  ].filter((warning) => typeof warning === 'string')
}

/**
 * Rethrows the error if it comes from a bug in the code. Returns any other error, such as a failure
 * of Redis or its connection.
 */
function rethrowIfProgrammingError(error: Error): Error {
  if (isProgrammingError(error)) throw error
  return error
}
