import type { FastifyInstance } from 'fastify'
import { BODY_LIMITS } from '../../plugins/body.js'

export default function addUpdateCommunityRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.community.update', {
    auth: 'required',
    bodyLimit: BODY_LIMITS.profile,
    uploadFields: ['avatarBlob', 'bannerBlob'],
    handler: (input, { userDid }) => app.communities.editor.updateCommunity(userDid, input),
  })
}
