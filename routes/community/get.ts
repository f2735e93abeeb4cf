import type { FastifyInstance } from 'fastify'

export default function get(app: FastifyInstance): void {
  app.xrpc<{ community: string }>('social.coves.community.get', {
    auth: 'optional',
    handler: ({ community }, { userDid }) => app.communities.directory.get(userDid, community),
  })
}
