import { isAtprotoDid } from '@atproto/did'
import type { Redis } from 'ioredis'
import { nativeSecp256k1 } from './auth/identity/keys.js'
import type { Config } from './config.js'

/** Settings that work, but that an operator would want to hear about at start. */
export function settingWarnings(config: Config): string[] {
  const { auth, production, publicUrl, instanceDid, instanceDomain } = config
  return [
    ...config.nearMisses,
    config.proxyWarning,
    auth.skipVerify && 'AUTH_SKIP_VERIFY is on: tokens are not verified, so anyone can be anyone',
    auth.allowPrivateNetwork &&
      'AUTH_ALLOW_PRIVATE_NETWORK is on: a token can make this server fetch from private addresses',
    production &&
      !publicUrl.startsWith('https:') &&
      'APPVIEW_PUBLIC_URL is not https: DPoP proofs, image URLs and the DID document depend on it',
    !suitsPds(instanceDid) &&
      `PDSes refuse the DID ${instanceDid}: set APPVIEW_PUBLIC_URL or INSTANCE_DID to a host name with no port or path, not an IP address (only localhost may have a port)`,
    endsInNumber(instanceDomain) &&
      `handles such as c-name.${instanceDomain} are not valid: set APPVIEW_PUBLIC_URL or INSTANCE_DOMAIN to a host name, not an IP address`,
    !nativeSecp256k1() &&
      'the optional secp256k1 package did not load: ES256K tokens verify several times slower',
  ].filter((warning) => typeof warning === 'string')
}

export async function redisWarnings(redis: Redis | undefined): Promise<string[]> {
  // Some hosted services forbid INFO; then there is nothing to warn about.
  const info = (await redis?.info().catch(() => '')) ?? ''
  return [
    info.includes('aof_enabled:0') &&
      'REDIS_URL has no append-only file: if Redis restarts, used tokens can be replayed. Set appendonly yes',
    /^maxmemory:[1-9]/m.test(info) &&
      /^maxmemory_policy:(?!noeviction)/m.test(info) &&
      'REDIS_URL evicts keys: when Redis is full, used tokens can be replayed. Set maxmemory-policy noeviction',
  ].filter((warning) => typeof warning === 'string')
}

function suitsPds(did: string): boolean {
  return isAtprotoDid(did) && !endsInNumber(/^did:web:(.*)/.exec(did)?.[1] ?? '')
}

/** atproto tells an IP address from a host name by this: a last label that begins with a digit. */
function endsInNumber(host: string): boolean {
  return /(^|\.)\d[^.]*$/.test(host)
}
