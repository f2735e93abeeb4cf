import type { FastifyRequest } from 'fastify'
import fp from 'fastify-plugin'
import type { Guard } from '../src/auth/index.js'
import type { AuthStore } from '../src/auth/store.js'
import { authOptions } from '../src/config/auth-options.js'
import type { Config } from '../src/config.js'
import type { Limits } from '../src/limits/index.js'
import type { Metrics } from '../src/metrics.js'
import type { Fetch } from '../src/net/fetch.js'
import type { Verdict } from './auth/options.js'
import auth from './auth.js'

interface Options {
  config: Config
  development: boolean | undefined
  store: AuthStore
  fetch: Fetch
  limits: Limits
  metrics: Metrics | undefined
}

/** Registers the public plugin with the server's store, limits, log and metrics. */
export default fp<Options>(async (app, { config, limits, metrics, ...shared }) => {
  function onVerdict(request: FastifyRequest, { kind = 'unknown', failure, seconds }: Verdict) {
    request.failure = failure
    metrics?.auth.inc({ kind, outcome: failure ? (failure.reason ?? 'error') : 'ok' })
    metrics?.authDuration.observe({ kind }, seconds)
  }

  await app.register(auth, {
    ...authOptions(config),
    ...shared,
    failures: limits.authFailures,
    admit: ({ rateLimit }) => rateLimit && limits[rateLimit].checkKnown,
    onVerdict,
  })
  const guard = app.atprotoAuth as Guard
  app.decorate('guard', guard)
  app.decorate('dids', guard.dids)
})
