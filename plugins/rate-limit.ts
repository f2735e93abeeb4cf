import type { FastifyRequest } from 'fastify'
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
    addRequestHook(route, (request: FastifyRequest) =>
      limiter.charge(request.userDid ?? addressGroup(request.ip)),
    )
  })
})
