import type { FastifyInstance } from 'fastify'
import { BODY_LIMITS } from '../../plugins/body.js'
import type { UpdateInput } from '../../src/communities/profile/editor.js'

export default function update(app: FastifyInstance): void {
  app.xrpc<UpdateInput>('social.coves.community.update', {
    auth: 'required',
    bodyLimit: BODY_LIMITS.profile,
    handler: (input, { userDid }) => app.communities.editor.update(userDid, input),
  })
}
