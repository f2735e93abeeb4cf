import type { FastifyInstance } from 'fastify'

/**
 * Adds the XRPC method that returns the caller's DID, and their token's kind, issuer and expiry.
 */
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
