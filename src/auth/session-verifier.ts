import type { DidResolver } from '../identity/did-resolver.js'
import { type Fetch, FetchError, fetchDocument } from '../net/fetch.js'
import { LookupCache } from '../net/lookup-cache.js'
import { atCallersPds } from './callers-pds.js'
import { Refusal } from './refusal.js'
import { checkHeader, checkTimes, requiredSubject } from './token/claims.js'
import type { Jwt } from './token/jwt.js'
import type { Attempt, Auth, Verifier } from './types.js'

const TYPES = ['jwt', 'at+jwt']
const REFUSALS = [400, 401, 403, 404]

/** A `createSession` token. Only the PDS that made it can verify it, so that PDS is asked. */
export class SessionVerifier implements Verifier {
  readonly cache = new LookupCache<string>('session', {
    maxEntries: 100_000,
    refreshAfterMs: 45_000,
    maxAgeMs: 60_000,
    maxAgeInOutageMs: 60_000,
    cooldownMs: 0,
  })
  readonly #fetch: Fetch
  readonly #dids: DidResolver

  constructor(fetch: Fetch, dids: DidResolver) {
    this.#fetch = fetch
    this.#dids = dids
  }

  async verify(token: Jwt, { budget, onStep }: Attempt): Promise<Auth> {
    const { alg } = token.header
    if (typeof alg !== 'string' || /^none$/i.test(alg) || token.isUnsigned) {
      throw new Refusal('bad_algorithm')
    }
    checkHeader(token, TYPES)
    onStep?.('header')

    const did = requiredSubject(token)
    onStep?.('claims')

    const { issuedAt = 0, expiresAt } = checkTimes(token)
    onStep?.('time')

    // After a move, the host that the user left must not be handed a token for the new one.
    const { pds: known } = await this.#dids.resolve(did, budget)
    if (known && !this.cache.has(keyOf(token, known)) && isForAnotherHost(token, known)) {
      await this.#dids.refresh(did, budget)
    }
    const pds = await atCallersPds(this.#dids, did, budget, (pds) =>
      this.cache.get(keyOf(token, pds), budget, () => this.#confirm(pds, did, token)),
    )
    onStep?.('confirmed by the PDS')

    return { did, kind: 'session', token, pds, issuedAt, expiresAt }
  }

  async #confirm(pds: string, did: string, token: Jwt): Promise<string> {
    const url = `${pds}/xrpc/com.atproto.server.getSession`
    const headers = { authorization: `Bearer ${token.compact}` }
    const session = await fetchDocument(this.#fetch, url, { headers }, REFUSALS)
    if (session.did !== did) throw new FetchError('invalid', `${pds} names another DID`)
    if (session.active === false) throw new FetchError('invalid', 'the account is not active')
    return pds
  }
}

function keyOf(token: Jwt, pds: string): string {
  return `${token.digest} ${pds}`
}

function isForAnotherHost({ claims: { aud } }: Jwt, pds: string): boolean {
  const host = typeof aud === 'string' ? /^did:web:([^%:]+)/.exec(aud)?.[1] : undefined
  return host !== undefined && host !== new URL(pds).hostname
}
