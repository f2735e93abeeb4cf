import type { FastifyInstance } from 'fastify'

export default function addUnsubscribeRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.community.unsubscribe', {
    auth: 'required',
    handler: async ({ community }, { auth }) => ({
      ...(await app.communities.subscriptions.unsubscribe(auth, community)),
      success: true as const,
    }),
  })
}
