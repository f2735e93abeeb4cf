// MOVED to http.ts
import underPressure from '@fastify/under-pressure'
import type { onRequestHookHandler } from 'fastify'
import fp from 'fastify-plugin'
import { unavailable } from '../src/errors.js'
import { addRequestHook } from './route-hooks.js'

/** Sheds XRPC methods while the event loop lags. Registered before auth, to skip its cost. */
export default fp<{ maxDelayMs: number }>(async (app, { maxDelayMs }) => {
  if (maxDelayMs === 0) return
  // With no limits of its own, the library only measures.
  await app.register(underPressure)

  const shed: onRequestHookHandler = (_request, _reply, done) =>
    done(app.memoryUsage().eventLoopDelay > maxDelayMs ? unavailable('overloaded') : undefined)
  app.addHook('onRoute', (route) => {
    if (route.config?.nsid) addRequestHook(route, shed)
  })
})
