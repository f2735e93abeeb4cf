import type { FastifyInstance } from 'fastify'
import { matchesIfNoneMatch } from '../../plugins/json-reply.js'

/**
 * How long an image may be cached. An image's content never changes, but the image may be taken
 * down, and caches must then stop serving it within an hour.
 */
const MAX_AGE_SECONDS = 3600

export default function addGetImageRoute(app: FastifyInstance): void {
  app.xrpc('social.coves.community.getImage', {
    auth: 'optional',
    async handler(params, request, reply) {
      const image = await app.communities.images.findVisibleImage(request.userDid, params)
      const etag = params.size === 'thumb' ? `"${params.cid}-thumb"` : `"${params.cid}"`
      const file = matchesIfNoneMatch(request, etag) ? undefined : await image.read()

      const audience = image.isPrivate ? 'private' : 'public'
      reply.headers({ etag, 'cache-control': `${audience}, max-age=${MAX_AGE_SECONDS}` })
      if (!file) return reply.code(304).send()
      // An animated PNG is sent as image/png, because not every client knows image/apng.
      reply.type(file.mimeType.replace('apng', 'png')).header('x-content-type-options', 'nosniff')
      return file.bytes
    },
  })
}
