import type { FastifyInstance } from 'fastify'
import { checkMethodScope } from '../../src/auth/oauth/scope.js'
import { SERVICE_ID } from '../../src/auth/types.js'

const NSID = 'social.coves.auth.revoke'

export default function revoke(app: FastifyInstance): void {
  const { revocations } = app.atprotoAuth

  app.xrpc<{ all: boolean }>(NSID, {
    auth: 'required',
    needsScope: false,
    // Counted below instead, so that a thief cannot spend the allowance and keep the token.
    rateLimit: undefined,
    async handler({ all }, { auth }) {
      // An app that may only sign the user in may not sign them out of their other apps.
      if (all && auth.scope) checkMethodScope(auth.scope, app.config.instanceDid + SERVICE_ID, NSID)
      await app.limits.revokes.charge(`${all ? 'all' : 'one'} ${auth.did}`)
      if (all) return { success: true, ...(await revocations.revokeAll(auth)) }
      await revocations.revokeToken(auth)
      return { success: true }
    },
  })
}
