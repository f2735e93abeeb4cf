import type { FastifyInstance } from 'fastify'

export default function remove(app: FastifyInstance): void {
  app.xrpc<{ community: string }>('social.coves.community.delete', {
    auth: 'required',
    handler: ({ community }, { userDid }) => app.communities.editor.delete(userDid, community),
  })
}
