// MOVED to http.ts
import type { onRequestHookHandler } from 'fastify'
import fp from 'fastify-plugin'
import type { Limits } from '../src/limits/index.js'
import { addressGroup } from '../src/net/addresses.js'
import { addRequestHook } from './route-hooks.js'

declare module 'fastify' {
  interface FastifyContextConfig {
    rateLimit?: 'reads' | 'writes'
  }
}

/** Registered after auth, so that only a proven caller spends a DID's allowance. */
export default fp<{ limits: Limits }>(async (app, { limits }) => {
  app.addHook('onRoute', (route) => {
    const limiter = route.config?.rateLimit && limits[route.config.rateLimit]
    if (!limiter) return
    const charge: onRequestHookHandler = (request, _reply, done) => {
      const charging = limiter.chargeAtOnce(request.userDid ?? addressGroup(request.ip))
      if (charging) charging.then(() => done(), done)
      else done()
    }
    addRequestHook(route, charge)
  })
})
