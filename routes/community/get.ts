import type { FastifyInstance } from 'fastify'

export default function addGetCommunityRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.community.get', {
    auth: 'optional',
    handler: ({ community }, { userDid }) =>
      app.communities.reader.getOrLoadVisibleCommunityJson(userDid, community),
  })
}
