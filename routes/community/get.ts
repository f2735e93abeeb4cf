import type { FastifyInstance } from 'fastify'
import { jsonReply } from '../../plugins/json-reply.js'

export default function get(app: FastifyInstance): void {
  app.xrpc<{ community: string }>('social.coves.community.get', {
    auth: 'optional',
    handler: async ({ community }, { userDid }, reply) =>
      jsonReply(reply, await app.communities.reader.get(userDid, community)),
  })
}
