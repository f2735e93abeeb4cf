import { DidResolver } from '../identity/did-resolver.js'
import type { Cache } from '../net/bounded-map.js'
import type { Fetch } from '../net/fetch.js'
import { Authenticator } from './authenticator.js'
import { DpopNonces } from './oauth/dpop-nonces.js'
import { DpopVerifier, type ProofVerifier } from './oauth/dpop-verifier.js'
import { IssuerBinding } from './oauth/issuer-binding.js'
import { JwksFetcher } from './oauth/jwks-fetcher.js'
import { OAuthVerifier } from './oauth/verifier.js'
import { Revocations } from './revocations.js'
import { ServiceVerifier } from './service-verifier.js'
import { SessionVerifier } from './session-verifier.js'
import type { ReplayStore, RevocationStore } from './store.js'
import { TokenCache } from './token/cache.js'
import { type CredentialKind, SERVICE_ID } from './types.js'

export interface Guard {
  authenticator: Authenticator
  revocations: Revocations
  nonces: DpopNonces
  dids: DidResolver
  caches: Cache[]
}

interface GuardSettings {
  instanceDid: string
  publicUrl: string
  plcUrl: string
  pds?: { url: string }
  auth: {
    credentials: CredentialKind[]
    skipVerify: boolean
    strict: boolean
    trustedIssuers: string[]
  }
}

interface GuardParts {
  revocations: RevocationStore
  nonceSecret: string
  fetch: Fetch
  replays: Pick<ReplayStore, 'claim'>
  /** For `check-token`, which has a token but no request to prove. */
  proofs?: ProofVerifier
}

/** The origins that the operator named, which the guarded fetch lets be http and private. */
export function operatorUrls({ plcUrl, pds, auth }: GuardSettings): string[] {
  return [plcUrl, ...(pds ? [pds.url] : []), ...auth.trustedIssuers]
}

/** Assembles the checks. The server and `check-token` both use this, so they cannot differ. */
export async function createGuard(config: GuardSettings, parts: GuardParts): Promise<Guard> {
  const { instanceDid, publicUrl, auth } = config
  const { fetch, replays } = parts

  const dids = new DidResolver(fetch, config.plcUrl)
  const jwks = new JwksFetcher(fetch)
  const binding = new IssuerBinding(fetch, dids)
  const nonces = new DpopNonces(parts.nonceSecret)
  const dpop = new DpopVerifier(publicUrl, nonces)
  const proofs = parts.proofs ?? dpop
  const session = new SessionVerifier(fetch, dids)
  const tokens = new TokenCache()
  const revocations = new Revocations(parts.revocations)

  const authenticator = new Authenticator({
    service: instanceDid + SERVICE_ID,
    accepted: auth.credentials,
    skipVerify: auth.skipVerify,
    verifiers: {
      oauth: new OAuthVerifier({ ...auth, instanceDid, publicUrl, jwks, binding, proofs }),
      service: new ServiceVerifier(dids, instanceDid),
      session,
    },
    tokens,
    revocations,
    replays,
  })
  const caches = [dids.cache, jwks.cache, binding.cache, session.cache, tokens, dpop, revocations]
  return { authenticator, revocations, nonces, dids, caches }
}
