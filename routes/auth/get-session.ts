import type { FastifyInstance } from 'fastify'
import { boundedMap } from '../../src/lib/cache/bounded-map.js'

export default function getSession(app: FastifyInstance): void {
  // Formatting a date costs as much as checking a cached token, and expiries share their seconds.
  const dates = boundedMap<number, string>(10_000)

  function dateOf(seconds: number): string {
    let date = dates.get(seconds)
    if (!date) {
      date = new Date(seconds * 1000).toISOString()
      dates.set(seconds, date)
    }
    return date
  }

  app.xrpc('social.coves.auth.getSession', {
    auth: 'required',
    needsScope: false,
    handler: (_input, { auth: { did, kind, token, expiresAt } }) => ({
      did,
      kind,
      issuer: token.claims.iss as string | undefined,
      expiresAt: expiresAt === undefined ? undefined : dateOf(expiresAt),
    }),
  })
}
