import type { FastifyInstance } from 'fastify'
import { Refusal } from '../../src/auth/refusal.js'

export default function addListCommunitiesRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.community.list', {
    auth: 'optional',
    handler(params, { userDid }) {
      // Only a signed-in caller has subscriptions, so listing only the communities that the caller
      // subscribes to needs a token.
      if (params.subscribed && !userDid) throw new Refusal('missing_header')
      return app.communities.reader.listCommunities(userDid, params)
    },
  })
}
