import { hash } from 'node:crypto'
import type { Redis } from 'ioredis'
import type { Reason } from '../auth/reasons.js'
import type { Attempt } from '../auth/types.js'
import { RateLimiter } from './rate-limiter.js'

/** These cost no fetch, or come from a caller who has proved who they are. */
const HARMLESS = new Set<string>([
  'missing_header',
  'dpop_nonce',
  'dpop_replayed',
  'replayed',
  'revoked',
  'blocked',
  'account_inactive',
] satisfies Reason[])

/** Keeps an address that sends bad tokens from making this server fetch on its behalf. */
export class AuthFailures {
  readonly #perAddress: RateLimiter
  readonly #perSigner: RateLimiter

  constructor(limit: number, redis?: Redis) {
    this.#perAddress = new RateLimiter({ name: 'auth_failures', limit, seconds: 60 }, redis)
    const share = limit && Math.max(30, Math.ceil(limit / 10))
    this.#perSigner = new RateLimiter({ name: 'signer_failures', limit: share, seconds: 60 }, redis)
  }

  admitFetch(address: string): Promise<void> {
    return this.#perAddress.check(address)
  }

  async record(address: string, reason: string, claimed: Attempt['claimed']): Promise<void> {
    if (HARMLESS.has(reason) || (await this.#perAddress.peek(address))) return
    // A PDS's users share its address, and it signs only as each of them. So one DID adds a share.
    if (claimed?.kind === 'service') {
      // Hashed, since an unproven DID may be kilobytes long.
      if (await this.#perSigner.count(hash('sha256', `${address} ${claimed.did}`, 'base64'))) return
    }
    await this.#perAddress.count(address)
  }
}
