import type { FastifyInstance } from 'fastify'
import { jsonReply } from '../../plugins/json-reply.js'
import { Refusal } from '../../src/auth/refusal.js'
import type { ListParams } from '../../src/communities/browse/reader.js'

export default function list(app: FastifyInstance): void {
  app.xrpc<ListParams>('social.coves.community.list', {
    auth: 'optional',
    async handler(params, { userDid }, reply) {
      if (params.subscribed && !userDid) throw new Refusal('missing_header')
      return jsonReply(reply, await app.communities.reader.list(userDid, params))
    },
  })
}
