import type { FastifyInstance } from 'fastify'
import { XrpcError } from '../src/lib/errors.js'
import { manifest } from '../src/manifest.js'
import {
  buildProxyDiagnosticsReport,
  deriveProbeKeyFromStoredSecret,
  PROBE_PATH,
} from '../src/probe.js'

const OPEN_TO_ALL = { config: { auth: 'none' } } as const

/**
 * Adds the liveness check, `/health/live`, and the readiness check, `/health`. The operator's
 * diagnostic command, `doctor`, calls the readiness check with a secret key in `?probe=`. The
 * response then also describes the request as this server received it, so that the command can
 * check the operator's proxies.
 */
export default function addHealthRoutes(app: FastifyInstance): void {
  const { version } = manifest

  // The liveness check does not query the database. A failed liveness check gets this server
  // restarted, and a restart would not fix a database outage.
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
      probeKey ??= await deriveProbeKeyFromStoredSecret(app.database)
      return {
        version,
        probe: probe === probeKey && buildProxyDiagnosticsReport(request, app.config),
      }
    })
  }
}
