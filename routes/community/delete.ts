import type { FastifyInstance } from 'fastify'

export default function deleteCommunity(app: FastifyInstance): void {
  app.xrpc('social.coves.community.delete', {
    auth: 'required',
    handler: ({ community }, { userDid }) => app.communities.editor.delete(userDid, community),
  })
}
