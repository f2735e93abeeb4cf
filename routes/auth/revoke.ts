import type { FastifyInstance } from 'fastify'
import { checkScopePermitsCall } from '../../src/auth/policy/scope.js'
import { SERVICE_ID } from '../../src/auth/types.js'

const NSID = 'social.coves.auth.revoke'
const SCOPED_CALL = { method: NSID, path: `/xrpc/${NSID}`, needsScope: true, audiences: [] }

/**
 * Adds the XRPC method that revokes the token that the caller sends with the request. If the input
 * has `all: true`, the method revokes every token that has been issued to the caller so far.
 */
export default function addRevokeRoute(app: FastifyInstance): void {
  const { revocations } = app.atprotoAuth
  const service = { did: app.config.instanceDid, serviceId: SERVICE_ID }

  app.xrpc(NSID, {
    auth: 'required',
    needsScope: false,
    // Skip the rate limit that all other writes share, because the handler applies a separate one.
    // Otherwise someone with a stolen token could use up the shared limit, and so stop the user
    // from revoking that token.
    rateLimit: undefined,
    async handler({ all }, { auth }) {
      // Any token may revoke itself. Revoking all of a user's tokens signs the user out of every
      // app, so it needs more permission: an OAuth token must have a scope that covers this method.
      // The basic `atproto` scope is not enough.
      if (all) await checkScopePermitsCall(auth, SCOPED_CALL, service)
      await app.limits.revokes.countUseOrThrow(`${all ? 'all' : 'one'} ${auth.did}`)
      if (all) return { success: true, ...(await revocations.revokeAll(auth)) }
      await revocations.revokeToken(auth)
      return { success: true }
    },
  })
}
