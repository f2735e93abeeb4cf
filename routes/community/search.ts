import type { FastifyInstance } from 'fastify'
import { jsonReply } from '../../plugins/json-reply.js'
import type { SearchParams } from '../../src/communities/browse/reader.js'

export default function search(app: FastifyInstance): void {
  app.xrpc<SearchParams>('social.coves.community.search', {
    auth: 'optional',
    handler: async (params, { userDid }, reply) =>
      jsonReply(reply, await app.communities.reader.search(userDid, params)),
  })
}
