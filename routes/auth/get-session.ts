import type { FastifyInstance } from 'fastify'

export default function getSession(app: FastifyInstance): void {
  app.xrpc('social.coves.auth.getSession', {
    auth: 'required',
    needsScope: false,
    handler: (_input, { auth: { did, kind, token, expiresAt } }) => ({
      did,
      kind,
      issuer: token.claims.iss,
      expiresAt: expiresAt && new Date(expiresAt * 1000).toISOString(),
    }),
  })
}
