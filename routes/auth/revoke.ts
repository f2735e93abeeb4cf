import type { FastifyInstance } from 'fastify'

export default function revoke(app: FastifyInstance): void {
  app.xrpc<{ all: boolean }>('social.coves.auth.revoke', {
    auth: 'required',
    needsScope: false,
    rateLimit: 'revokes',
    async handler({ all }, { auth }) {
      const { revocations } = app.guard
      await (all ? revocations.revokeAll(auth) : revocations.revokeToken(auth))
      return { success: true }
    },
  })
}
