import type { FastifyInstance } from 'fastify'

export default function addSearchCommunitiesRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.community.search', {
    auth: 'optional',
    handler: (params, { userDid }) => app.communities.reader.searchCommunities(userDid, params),
  })
}
