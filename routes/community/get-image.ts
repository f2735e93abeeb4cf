import type { FastifyInstance } from 'fastify'

/** The bytes behind a URL never change, but a cache must notice a takedown. */
const MAX_AGE_SECONDS = 3600

export default function getImage(app: FastifyInstance): void {
  app.xrpc('social.coves.community.getImage', {
    auth: 'optional',
    async handler(params, { userDid, headers }, reply) {
      const image = await app.communities.images.find(userDid, params)
      const etag = `"${params.cid}"`
      const held = headers['if-none-match']
      const file = held === '*' || held?.includes(etag) ? undefined : await image.read()

      const audience = image.isPrivate ? 'private' : 'public'
      reply.headers({ etag, 'cache-control': `${audience}, max-age=${MAX_AGE_SECONDS}` })
      if (!file) return reply.code(304).send()
      // An animated PNG is a PNG too, and more clients know that name.
      reply.type(file.mimeType.replace('apng', 'png')).header('x-content-type-options', 'nosniff')
      return file.bytes
    },
  })
}
