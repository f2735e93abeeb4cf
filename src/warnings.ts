import { isAtprotoDid } from '@atproto/did'
import type { Redis } from 'ioredis'
import type { Config } from './config.js'
import { isVolatile } from './database/redis.js'
import { secp256k1Backend } from './identity/keys.js'

/** Settings that work, but that an operator would want to hear about at start. */
export async function startWarnings(config: Config, redis: Redis | undefined): Promise<string[]> {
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
    redis &&
      (await isVolatile(redis)) &&
      'REDIS_URL has no append-only file: if Redis restarts, used tokens can be replayed',
    secp256k1Backend === 'node:crypto' &&
      'the optional secp256k1 package did not load: ES256K tokens verify several times slower',
  ].filter((warning) => typeof warning === 'string')
}

function suitsPds(did: string): boolean {
  return isAtprotoDid(did) && !endsInNumber(/^did:web:(.*)/.exec(did)?.[1] ?? '')
}

/** atproto tells an IP address from a host name by this: a last label that begins with a digit. */
function endsInNumber(host: string): boolean {
  return /(^|\.)\d[^.]*$/.test(host)
}
