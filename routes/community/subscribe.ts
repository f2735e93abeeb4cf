import type { FastifyInstance } from 'fastify'

export default function addSubscribeRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.community.subscribe', {
    auth: 'required',
    handler: ({ community, contentVisibility }, { auth }) =>
      app.communities.subscriptions.subscribe(auth, community, contentVisibility),
  })
}
