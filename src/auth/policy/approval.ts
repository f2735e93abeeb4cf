// Runs the app's callbacks that may refuse an authenticated caller: the `allow` option, a route's
// `allow`, and the `admit` option.
import { runCallbackAndMapErrors } from '../host-app.js'
import { warnOnce } from '../log.js'
import type { AuthOptions } from '../options.js'
import { AuthError } from '../refusal.js'
import type { RouteConfig } from '../route.js'
import type { Attempt, Auth } from '../types.js'

type AdmitCheck = ((did: string) => unknown) | undefined

const NO_ANSWER_WARNING =
  'the allow option returned undefined, which lets the caller in. Return true to accept a caller, and false to refuse one.'

/**
 * Sets up the app's `allow` and `admit` callbacks, which may refuse an authenticated caller.
 * Returns a function that takes a request and its route's config, and builds the check for that
 * request. The check takes the caller and runs the callbacks. If no callback applies, the check
 * returns undefined instead of a promise.
 */
export function createAuthorizationChecker<Request>({
  allow,
  admit,
}: Pick<AuthOptions<Request>, 'allow' | 'admit'>) {
  const admitChecks = new WeakMap<RouteConfig<Request>, AdmitCheck>()

  async function runAuthorizationCallbacks(
    auth: Auth,
    request: Request,
    config: RouteConfig<Request>,
  ) {
    const { did, singleUse } = auth
    if (allow) {
      const answer = await runCallbackAndMapErrors('allow', () => allow(auth, request))
      if (answer === undefined) warnOnce(NO_ANSWER_WARNING)
      else if (!answer) throw createForbiddenError('the allow option', answer)
    }
    if (typeof config.allow === 'function') {
      const answer = await runCallbackAndMapErrors("the route's allow", () =>
        config.allow?.(auth, request),
      )
      if (!answer) throw createForbiddenError("the route's allow", answer)
    }
    if (admit && singleUse) {
      await runCallbackAndMapErrors('admit', async () => {
        if (!admitChecks.has(config)) admitChecks.set(config, await admit(config as RouteConfig))
        await admitChecks.get(config)?.(did)
      })
    }
  }

  return function getApproval(request: Request, config: RouteConfig<Request>): Attempt['approve'] {
    return (auth) => {
      const hasChecks = allow || typeof config.allow === 'function' || (admit && auth.singleUse)
      return hasChecks ? runAuthorizationCallbacks(auth, request, config) : undefined
    }
  }
}

function createForbiddenError(checkName: string, answer: unknown): AuthError {
  const error = new AuthError(403, 'Forbidden', 'You are not allowed here', {
    reason: 'not_allowed',
  })
  error.detail = `${checkName} must return true`
  error.found = String(answer)
  return error
}
