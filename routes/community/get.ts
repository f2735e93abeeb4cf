import type { FastifyInstance } from 'fastify'

export default function addGetRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.community.get', {
    auth: 'optional',
    handler: ({ community }, { userDid }) => app.communities.reader.get(userDid, community),
  })
}
