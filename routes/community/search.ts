import type { FastifyInstance } from 'fastify'
import type { SearchParams } from '../../src/communities/directory.js'

export default function search(app: FastifyInstance): void {
  app.xrpc<SearchParams>('social.coves.community.search', {
    auth: 'optional',
    handler: (params, { userDid }) => app.communities.directory.search(userDid, params),
  })
}
