import type { FastifyInstance } from 'fastify'

export default function addUnsubscribeRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.community.unsubscribe', {
    auth: 'required',
    handler: ({ community }, { auth }) =>
      app.communities.subscriptions.unsubscribe(auth, community),
  })
}
