import type { FastifyContextConfig, FastifyReply, FastifyRequest } from 'fastify'
import fp from 'fastify-plugin'
import type { Guard } from '../src/auth/index.js'
import { usesDpopScheme } from '../src/auth/oauth/dpop-verifier.js'
import { Refusal } from '../src/auth/refusal.js'
import type { Attempt, Auth } from '../src/auth/types.js'
import { XrpcError } from '../src/errors.js'
import type { Limits } from '../src/limits/index.js'
import type { Metrics } from '../src/metrics.js'
import { addressGroup } from '../src/net/addresses.js'
import { FetchBudget } from '../src/net/fetch-budget.js'
import { addRequestHook, pathOf } from './route-hooks.js'

declare module 'fastify' {
  interface FastifyContextConfig {
    /** Every route must say. `optional` lets a caller go without, but not with a bad credential. */
    auth?: 'required' | 'optional' | 'none'
    /** The XRPC method that tokens and scopes must name. */
    nsid?: string
    /** Whether an OAuth caller needs more than the `atproto` scope. The default is true. */
    needsScope?: boolean
  }
  interface FastifyRequest {
    userDid: string | undefined
    auth: Auth | undefined
  }
}

interface Options {
  guard: Guard
  limits: Limits
  metrics: Metrics | undefined
}

/** Sets `request.userDid` and `request.auth`, or answers 401, before the body is read. */
export default fp<Options>(async (app, { guard, limits, metrics }) => {
  app.decorateRequest('userDid', undefined)
  app.decorateRequest('auth', undefined)

  app.addHook('onRoute', (route) => {
    const config = route.config ?? {}
    if (config.auth === 'none') return
    if (config.auth !== 'required' && config.auth !== 'optional') {
      throw new Error(`${route.url} must declare config.auth: required, optional or none`)
    }
    addRequestHook(route, guarding(config))
  })

  function guarding({ auth, nsid, needsScope = true, rateLimit }: FastifyContextConfig) {
    const admit = rateLimit && limits[rateLimit].checkKnown

    return async function onRequest(request: FastifyRequest, reply: FastifyReply): Promise<void> {
      const { authorization, dpop } = request.headers
      if (authorization === undefined && auth === 'optional') return
      // RFC 9449 §9: on every answer, so that a client always holds a current nonce.
      if (dpop !== undefined || usesDpopScheme(authorization)) {
        reply.header('dpop-nonce', guard.nonces.current())
      }
      const attempt: Attempt = {
        authorization,
        proof: dpop?.toString(),
        verb: request.method,
        path: pathOf(request.url),
        method: nsid,
        needsScope,
        budget: new FetchBudget(() => limits.authFailures.admitFetch(addressGroup(request.ip))),
        admit,
        claimed: undefined,
      }
      const startedAt = metrics ? performance.now() : 0
      try {
        request.auth = await guard.authenticator.authenticate(attempt)
        request.userDid = request.auth.did
        observe(attempt, 'ok', startedAt)
      } catch (error) {
        observe(attempt, (error instanceof XrpcError && error.reason) || 'error', startedAt)
        if (error instanceof Refusal) {
          await limits.authFailures.record(addressGroup(request.ip), error.reason, attempt.claimed)
        }
        throw error
      }
    }
  }

  function observe({ claimed }: Attempt, outcome: string, startedAt: number): void {
    const kind = claimed?.kind ?? 'unknown'
    metrics?.auth.inc({ kind, outcome })
    metrics?.authDuration.observe({ kind }, (performance.now() - startedAt) / 1000)
  }
})
