import type { FastifyInstance } from 'fastify'
import { checkScope } from '../../src/auth/policy/scope.js'
import { SERVICE_ID } from '../../src/auth/types.js'

const NSID = 'social.coves.auth.revoke'
const SCOPED_CALL = { method: NSID, path: `/xrpc/${NSID}`, needsScope: true, audiences: [] }

export default function revoke(app: FastifyInstance): void {
  const { revocations } = app.atprotoAuth

  app.xrpc(NSID, {
    auth: 'required',
    needsScope: false,
    // Counted below instead, so that a thief cannot spend the allowance and keep the token.
    rateLimit: undefined,
    async handler({ all }, { auth }) {
      // An app that may only sign the user in may not sign them out of their other apps.
      if (all)
        await checkScope(auth, SCOPED_CALL, { did: app.config.instanceDid, serviceId: SERVICE_ID })
      await app.limits.revokes.charge(`${all ? 'all' : 'one'} ${auth.did}`)
      if (all) return { success: true, ...(await revocations.revokeAll(auth)) }
      await revocations.revokeToken(auth)
      return { success: true }
    },
  })
}
