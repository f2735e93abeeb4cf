import type { FastifyInstance } from 'fastify'
import { XrpcError } from '../src/lib/errors.js'
import { manifest } from '../src/manifest.js'
import { createProbeReport, PROBE_PATH, readProbeKey } from '../src/probe.js'

const OPEN_TO_ALL = { config: { auth: 'none' } } as const

/** Adds the liveness and readiness checks. The readiness check also answers `doctor`'s probe. */
export default function addHealthRoutes(app: FastifyInstance): void {
  const { version } = manifest

  // The liveness check asks no store, because restarting this server would not bring a store back.
  app.get('/health/live', OPEN_TO_ALL, async (_request, reply) => {
    reply.preventCache()
    return { version }
  })

  let probeKey: string | undefined
  for (const url of ['/health', PROBE_PATH]) {
    app.get<{ Querystring: { probe?: unknown } }>(url, OPEN_TO_ALL, async (request, reply) => {
      reply.preventCache()
      if (app.isDraining) {
        throw new XrpcError(503, 'ServiceUnavailable', 'This server is shutting down', {
          reason: 'shutting_down',
          headers: { 'retry-after': 1 },
        })
      }
      await app.database.ping()
      const { probe } = request.query
      if (probe === undefined) return { version }
      probeKey ??= await readProbeKey(app.database)
      return { version, probe: probe === probeKey && createProbeReport(request, app.config) }
    })
  }
}
