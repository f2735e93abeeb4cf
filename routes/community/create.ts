import type { FastifyInstance } from 'fastify'
import { BODY_LIMITS } from '../../plugins/body.js'

export default function addCreateCommunityRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.community.create', {
    auth: 'required',
    bodyLimit: BODY_LIMITS.profile,
    uploadFields: ['avatarBlob', 'bannerBlob'],
    handler: (input, { userDid }) => app.communities.editor.createCommunity(userDid, input),
  })
}
