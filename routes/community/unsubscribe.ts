import type { FastifyInstance } from 'fastify'

export default function unsubscribe(app: FastifyInstance): void {
  app.xrpc<{ community: string }>('social.coves.community.unsubscribe', {
    auth: 'required',
    handler: ({ community }, { auth }) =>
      app.communities.subscriptions.unsubscribe(auth, community),
  })
}
