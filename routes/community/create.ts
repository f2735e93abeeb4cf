import type { FastifyInstance } from 'fastify'
import { BODY_LIMITS } from '../../plugins/body.js'
import type { CreateInput } from '../../src/communities/profile/editor.js'

export default function create(app: FastifyInstance): void {
  app.xrpc<CreateInput>('social.coves.community.create', {
    auth: 'required',
    bodyLimit: BODY_LIMITS.profile,
    handler: (input, { userDid }) => app.communities.editor.create(userDid, input),
  })
}
