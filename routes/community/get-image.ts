import type { FastifyInstance } from 'fastify'

export default function getImage(app: FastifyInstance): void {
  app.xrpc<{ community: string; cid: string }>('social.coves.community.getImage', {
    auth: 'optional',
    async handler({ community, cid }, { userDid }, reply) {
      const image = await app.communities.directory.image(userDid, community, cid)
      // The URL holds the CID, so its bytes never change.
      reply.cacheControl(image.isPrivate ? 'private' : 'public')
      reply.maxAge('365 days').cacheControl('immutable')
      reply.type(image.mimeType).header('x-content-type-options', 'nosniff')
      return image.bytes
    },
  })
}
