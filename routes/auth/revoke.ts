import type { FastifyInstance } from 'fastify'
import { checkScope } from '../../src/auth/policy/scope.js'
import { SERVICE_ID } from '../../src/auth/types.js'

const NSID = 'social.coves.auth.revoke'
const SCOPED_CALL = { method: NSID, path: `/xrpc/${NSID}`, needsScope: true, audiences: [] }

/** Adds the method that revokes the caller's present token, or with `all`, every token so far. */
export default function addRevokeRoute(app: FastifyInstance): void {
  const { revocations } = app.atprotoAuth
  const service = { did: app.config.instanceDid, serviceId: SERVICE_ID }

  app.xrpc(NSID, {
    auth: 'required',
    needsScope: false,
    // The handler has a limit of its own. With the shared limit on writes, someone who has stolen a
    // token could use up the user's allowance, and so keep them from revoking it.
    rateLimit: undefined,
    async handler({ all }, { auth }) {
      // Signing out of every app needs more than the bare `atproto` scope.
      if (all) await checkScope(auth, SCOPED_CALL, service)
      await app.limits.revokes.charge(`${all ? 'all' : 'one'} ${auth.did}`)
      if (all) return { success: true, ...(await revocations.revokeAll(auth)) }
      await revocations.revokeToken(auth)
      return { success: true }
    },
  })
}
