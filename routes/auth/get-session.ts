import type { FastifyInstance } from 'fastify'

/** Adds the method that tells a caller whom their token authenticates, and until when. */
export default function addGetSessionRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.auth.getSession', {
    auth: 'required',
    needsScope: false,
    handler: (_input, { auth: { did, kind, token, expiresAt } }) => ({
      did,
      kind,
      issuer: token.claims.iss as string | undefined,
      expiresAt: expiresAt === undefined ? undefined : new Date(expiresAt * 1000).toISOString(),
    }),
  })
}
