import type { FastifyReply, FastifyRequest, onRequestHookHandler } from 'fastify'
import type { Guard } from '../../src/auth/index.js'
import { usesDpopScheme } from '../../src/auth/oauth/dpop-verifier.js'
import { Refusal } from '../../src/auth/refusal.js'
import type { Attempt } from '../../src/auth/types.js'
import { storeUnavailable, XrpcError } from '../../src/errors.js'
import { addressGroup } from '../../src/net/addresses.js'
import { FetchBudget } from '../../src/net/fetch-budget.js'
import { sendFailure } from '../failure.js'
import { pathOf } from '../route-hooks.js'
import type { Options } from './options.js'
import { refusalHeaders } from './refusal-headers.js'
import type { GuardedRoute } from './routes.js'

/** One route's `onRequest` hook. It answers a refusal itself, whatever error handler the app has. */
export function guardingHook(
  { authenticator, nonces }: Guard,
  options: Options,
  { config, isOptional, methodAt }: GuardedRoute,
): onRequestHookHandler {
  const { failures, onVerdict } = options
  const { needsScope = true } = config
  const admit = options.admit?.(config)

  function report(
    request: FastifyRequest,
    attempt: Attempt,
    startedAt: number,
    failure?: XrpcError,
  ) {
    const seconds = (performance.now() - startedAt) / 1000
    onVerdict?.(request, { kind: attempt.claimed?.kind, failure, seconds })
  }

  async function refuse(
    request: FastifyRequest,
    reply: FastifyReply,
    attempt: Attempt,
    error: unknown,
  ) {
    // Of all that auth calls, only a store throws errors of its own.
    const failure = error instanceof XrpcError ? error : storeUnavailable(error)
    if (failure instanceof Refusal) {
      await failures.record(addressGroup(request.ip), failure.reason, attempt.claimed)
    }
    reply.headers(refusalHeaders(failure, attempt.authorization, options))
    return failure
  }

  return (request, reply, done) => {
    const { authorization, dpop } = request.headers
    if (authorization === undefined && isOptional) return done()
    // RFC 9449 §9: on every answer. Not for a Bearer call with a stray proof, which comes from a
    // PDS's proxy that would take the nonce as its own.
    if (authorization === undefined ? dpop !== undefined : usesDpopScheme(authorization)) {
      reply.header('dpop-nonce', nonces.current())
    }

    const { method: verb } = request
    const path = pathOf(request.url)
    const address = () => addressGroup(request.ip)
    const attempt: Attempt = {
      authorization,
      proof: dpop?.toString(),
      verb,
      isQuery: verb === 'GET' || verb === 'HEAD',
      path,
      method: methodAt(path),
      needsScope,
      address,
      budget: new FetchBudget(() => failures.admitFetch(address())),
      admit,
      claimed: undefined,
    }
    const startedAt = onVerdict ? performance.now() : 0
    authenticator.authenticate(attempt).then(
      (auth) => {
        request.auth = auth
        request.userDid = auth.did
        if (onVerdict) report(request, attempt, startedAt)
        done()
      },
      (error) =>
        refuse(request, reply, attempt, error)
          .then((failure) => {
            if (onVerdict) report(request, attempt, startedAt, failure)
            else request.log.info({ reason: failure.reason }, 'credential refused')
            sendFailure(failure, reply)
          })
          .catch(done),
    )
  }
}
