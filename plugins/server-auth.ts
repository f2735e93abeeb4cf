import type { FastifyRequest } from 'fastify'
import fp from 'fastify-plugin'
import { SERVICE_ID } from '../src/auth/types.js'
import { authOptions, type Config } from '../src/config.js'
import type { Limits } from '../src/limits.js'
import type { Metrics } from '../src/metrics.js'
import auth, { type AuthOptions, type Verdict } from './auth.js'

interface Options extends Pick<AuthOptions, 'development' | 'store' | 'fetch'> {
  config: Config
  limits: Limits
  metrics: Metrics | undefined
}

/**
 * Advice on how to fix a refused token, keyed by the reason for the refusal. These texts replace
 * the auth library's defaults, which mention library options. An operator of this server needs the
 * names of its environment variables and commands instead.
 */
export const SERVER_FIXES: AuthOptions['cures'] = {
  kind_disabled: 'Send a kind of credential that AUTH_CREDENTIALS lists.',
  strict_mode: 'AUTH_STRICT is on: send a DPoP-bound token with a scope and an aud.',
  address_forbidden:
    'Serve the URL that the token leads to by https, at a public address. In development, set AUTH_ALLOW_PRIVATE_NETWORK=true.',
  did_unreachable: 'Check that this server can reach PLC_DIRECTORY_URL, or the did:web host.',
  issuer_not_bound:
    "Sign in at the issuer that the user's PDS names, or list this one in AUTH_TRUSTED_ISSUERS.",
  dpop_wrong_request: "Set htm to the request's verb and htu to APPVIEW_PUBLIC_URL plus the path.",
  revoked: 'Get a new token. An operator can look with coves-appview revoke list.',
  blocked: 'The operator has blocked this DID or its server: see coves-appview revoke list.',
}

/** A plugin that sets up authentication with this server's settings, store, limits and metrics. */
export default fp<Options>(async (app, { config, limits, metrics, ...shared }) => {
  function recordAuthOutcome(
    request: FastifyRequest,
    { kind = 'unknown', failure, seconds }: Verdict,
  ) {
    request.failure = failure
    metrics?.auth.inc({ kind, outcome: failure ? (failure.reason ?? 'error') : 'ok' })
    metrics?.authDuration.observe({ kind }, seconds)
  }

  await app.register(auth, {
    ...authOptions(config),
    ...shared,
    serviceId: SERVICE_ID,
    cures: SERVER_FIXES,
    failures: limits.authFailures,
    // Accepting a single-use token uses the token up. So if the caller is already known to be over
    // the route's rate limit, refuse the request before the token is accepted. The caller can then
    // retry with the same token.
    admit: ({ rateLimit }) => rateLimit && limits[rateLimit].throwIfAlreadyRateLimited,
    onVerdict: recordAuthOutcome,
  })
})
