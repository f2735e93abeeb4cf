import type { FastifyInstance } from 'fastify'

export default function addDeleteCommunityRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.community.delete', {
    auth: 'required',
    handler: ({ community }, { userDid }) =>
      app.communities.editor.deleteCommunity(userDid, community),
  })
}
