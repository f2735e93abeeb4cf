import type { Redis } from 'ioredis'
import type { Config } from './config.js'
import { isVolatile } from './database/redis.js'
import { secp256k1Backend } from './identity/ec-keys.js'

/** Settings that work, but that an operator would want to hear about at start. */
export async function startWarnings(config: Config, redis: Redis | undefined): Promise<string[]> {
  const { auth, production, publicUrl } = config
  return [
    auth.skipVerify && 'AUTH_SKIP_VERIFY is on: tokens are not verified, so anyone can be anyone',
    auth.allowPrivateNetwork &&
      'AUTH_ALLOW_PRIVATE_NETWORK is on: a token can make this server fetch from private addresses',
    production &&
      !publicUrl.startsWith('https:') &&
      'APPVIEW_PUBLIC_URL is not https: DPoP proofs, image URLs and the DID document depend on it',
    redis &&
      (await isVolatile(redis)) &&
      'REDIS_URL has no append-only file: if Redis restarts, used tokens can be replayed',
    secp256k1Backend === 'node:crypto' &&
      'the optional secp256k1 package did not load: ES256K tokens verify several times slower',
  ].filter((warning) => typeof warning === 'string')
}
