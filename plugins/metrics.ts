import Fastify from 'fastify'
import fp from 'fastify-plugin'
import { RateLimitExceeded } from '../src/lib/errors.js'
import type { Metrics } from '../src/metrics.js'
import { startListeningOnPort } from './connections.js'

interface Options {
  metrics: Metrics
  host: string
  port: number
}

/**
 * A plugin that records request durations and rate limit refusals. It serves `/metrics` on a
 * separate port, so that the operator can keep the metrics private.
 */
export default fp<Options>(async (app, { metrics, host, port }) => {
  app.addHook('onResponse', (request, reply, done) => {
    const labels = { route: request.routeOptions.url ?? 'unknown', status: reply.statusCode }
    metrics.requestDuration.observe(labels, reply.elapsedTime / 1000)
    if (request.failure instanceof RateLimitExceeded) {
      metrics.rateLimited.inc({ limit: request.failure.policy })
    }
    done()
  })

  const server = Fastify({ forceCloseConnections: true })
  server.get('/metrics', (_request, reply) => {
    reply.type(metrics.registry.contentType)
    return metrics.registry.metrics()
  })
  app.addHook('onClose', () => server.close())
  await startListeningOnPort(server, host, port, 'METRICS_PORT')
})
