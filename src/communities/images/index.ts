import type { Directory } from '../directory.js'
import { parseReference } from '../names.js'
import type { CommunityStore } from '../store.js'
import { Copies, type CopyParts, imageNotFound } from './copies.js'
import { IMAGE_FIELDS, type ImageFile } from './image.js'
import type { ImageLinks } from './links.js'
import { readClean } from './store.js'

export interface ImageParams {
  community: string
  cid: string
  proof?: string
}

interface ImageParts extends CopyParts {
  store: CommunityStore
  directory: Directory
  links: ImageLinks
}

/** Serves avatars and banners, and never one that has not been cleaned. */
export class Images {
  readonly #parts: ImageParts
  readonly #copies: Copies

  constructor(parts: ImageParts) {
    this.#parts = parts
    this.#copies = new Copies(parts)
  }

  /** Throws a 404 unless the caller may see the image now. Its bytes are read only on demand. */
  async find(caller: string | undefined, params: ImageParams) {
    const { database, directory } = this.#parts
    const { community, cid } = params
    const viewer = (await this.#provenCreator(params)) ?? caller
    const { id, did, remote, profile } = await directory.visible(viewer, community)
    const field = IMAGE_FIELDS.find((name) => profile[name]?.ref.$link === cid)
    if (!field) throw imageNotFound()
    return {
      isPrivate: profile.visibility === 'private',
      read: async (): Promise<ImageFile> =>
        (!remote && (await readClean(database.read, 'community_images', id, cid))) ||
        this.#copies.get({ id, did, remote, field, cid }),
    }
  }

  /** The community's creator, if the URL is one that they were given. */
  async #provenCreator({ community, cid, proof }: ImageParams): Promise<string | undefined> {
    if (!proof) return undefined
    const { store, links } = this.#parts
    const summary = await store.summary(parseReference(community))
    return summary && links.verify(proof, { ...summary, cid }) ? summary.createdBy : undefined
  }
}
