import { CallerResolver } from '../identity/caller-resolver.js'
import type { Cache } from '../net/bounded-map.js'
import type { Fetch } from '../net/fetch.js'
import { AccountStatuses } from './account-status.js'
import { Accounts } from './accounts.js'
import { Authenticator } from './authenticator.js'
import { DpopNonces } from './oauth/dpop-nonces.js'
import { DpopVerifier, type ProofVerifier } from './oauth/dpop-verifier.js'
import { IssuerBinding } from './oauth/issuer-binding.js'
import { JwksFetcher } from './oauth/jwks-fetcher.js'
import { OAuthVerifier } from './oauth/verifier.js'
import { Revocations } from './revocations.js'
import { ServiceVerifier } from './service-verifier.js'
import { SessionVerifier } from './session-verifier.js'
import type { GuardSettings } from './settings.js'
import type { AuthStore } from './store.js'
import { StoreWatch } from './store-watch.js'
import { TokenCache } from './token/cache.js'

export interface Guard {
  authenticator: Authenticator
  revocations: Revocations
  nonces: DpopNonces
  dids: CallerResolver
  caches: Cache[]
}

interface GuardParts {
  store: AuthStore
  fetch: Fetch
  /** For `check-token`, which has a token but no request to prove. */
  proofs?: ProofVerifier
}

/** The origins that the operator named, which the guarded fetch lets be http and private. */
export function operatorUrls(named: {
  plcUrl: string
  pds?: { url: string }
  auth: { trustedIssuers: readonly string[] }
}): string[] {
  return [named.plcUrl, ...(named.pds ? [named.pds.url] : []), ...named.auth.trustedIssuers]
}

/** Assembles the checks. The plugin and `check-token` both use this, so they cannot differ. */
export function createGuard(settings: GuardSettings, parts: GuardParts): Guard {
  const { store, fetch } = parts
  const dids = new CallerResolver(fetch, settings.plcUrl, store.identities)
  const jwks = new JwksFetcher(fetch, settings.trustedIssuers)
  const binding = new IssuerBinding(fetch, dids)
  const nonces = new DpopNonces(store.nonceSecret)
  const dpop = new DpopVerifier(settings.publicUrl, nonces)
  const statuses = new AccountStatuses(fetch, dids)
  const session = new SessionVerifier(fetch, dids, statuses, settings.failureLimit)
  const tokens = new TokenCache()
  const revocations = new Revocations(store.revocations)

  const watch = new StoreWatch(store, ({ dids: changed, stream }) => {
    dids.stream = stream
    // A store that holds no identities can only have changed a revocation.
    const caches = store.identities ? [revocations, dids, statuses.cache] : [revocations]
    for (const did of changed ?? [undefined]) for (const cache of caches) cache.forget(did)
    if (changed?.length) session.forgetRefusals(changed)
  })

  async function reactivate(did: string): Promise<void> {
    await store.identities?.reactivate(did)
    revocations.forget(did)
  }

  const authenticator = new Authenticator({
    settings,
    verifiers: {
      oauth: new OAuthVerifier(settings, { jwks, binding, proofs: parts.proofs ?? dpop }),
      service: new ServiceVerifier(settings, dids),
      session,
    },
    watch,
    tokens,
    dids,
    revocations,
    accounts: new Accounts({ statuses, dids, reactivate }),
    replays: store.replays,
  })
  const lookups = [dids, jwks, binding, session, statuses].map(({ cache }) => cache)
  return {
    authenticator,
    revocations,
    nonces,
    dids,
    caches: [...lookups, tokens, dpop, revocations],
  }
}
