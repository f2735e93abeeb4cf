import type { Config } from '../config.js'
import { DidResolver } from '../identity/did-resolver.js'
import type { Cache } from '../net/bounded-map.js'
import type { Fetch } from '../net/fetch.js'
import type { Database } from '../storage/database.js'
import { RevocationStore } from '../storage/revocation-store.js'
import { sharedSecret } from '../storage/settings.js'
import { Authenticator } from './authenticator.js'
import { DpopNonces } from './dpop-nonces.js'
import { DpopVerifier, type ProofVerifier } from './dpop-verifier.js'
import { IssuerBinding } from './issuer-binding.js'
import { JwksFetcher } from './jwks-fetcher.js'
import { OAuthVerifier } from './oauth-verifier.js'
import type { ReplayStore } from './replay.js'
import { Revocations } from './revocations.js'
import { ServiceVerifier } from './service-verifier.js'
import { SessionVerifier } from './session-verifier.js'
import { TokenCache } from './token-cache.js'
import { SERVICE_ID } from './types.js'

export interface Guard {
  authenticator: Authenticator
  revocations: Revocations
  nonces: DpopNonces
  caches: Cache[]
}

interface GuardParts {
  database: Database
  fetch: Fetch
  replays: Pick<ReplayStore, 'claim'>
  /** For `check-token`, which has a token but no request to prove. */
  proofs?: ProofVerifier
}

/** The origins that the operator named, which the guarded fetch lets be http and private. */
export function operatorUrls({ plcUrl, pds, auth }: Config): string[] {
  return [plcUrl, ...(pds ? [pds.url] : []), ...auth.trustedIssuers]
}

/** Assembles the checks. The server and `check-token` both use this, so they cannot differ. */
export async function createGuard(config: Config, parts: GuardParts): Promise<Guard> {
  const { instanceDid, publicUrl, auth } = config
  const { database, fetch, replays } = parts

  const dids = new DidResolver(fetch, config.plcUrl)
  const jwks = new JwksFetcher(fetch)
  const binding = new IssuerBinding(fetch, dids)
  const nonces = new DpopNonces(await sharedSecret(database, 'dpop_nonce_secret'))
  const dpop = new DpopVerifier(publicUrl, nonces)
  const proofs = parts.proofs ?? dpop
  const session = new SessionVerifier(fetch, dids)
  const tokens = new TokenCache()
  const revocations = new Revocations(new RevocationStore(database))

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
  return { authenticator, revocations, nonces, caches }
}
