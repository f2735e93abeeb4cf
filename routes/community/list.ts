import type { FastifyInstance } from 'fastify'
import { Refusal } from '../../src/auth/refusal.js'

export default function list(app: FastifyInstance): void {
  app.xrpc('social.coves.community.list', {
    auth: 'optional',
    handler(params, { userDid }) {
      if (params.subscribed && !userDid) throw new Refusal('missing_header')
      return app.communities.reader.list(userDid, params)
    },
  })
}
