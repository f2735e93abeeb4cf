import type { BlobRef } from './images/image.js'
import { displayHandleOf } from './names.js'
import type { Community } from './store.js'

type Shown = Pick<Community, 'did' | 'handle' | 'profile' | 'subscriberCount'>

/** Shapes stored communities. `Page` adds what differs between viewers. */
export class Views {
  readonly #publicUrl: string

  constructor(publicUrl: string) {
    this.#publicUrl = publicUrl
  }

  brief({ did, handle, profile, subscriberCount }: Shown) {
    return {
      did,
      handle,
      name: profile.name,
      displayName: profile.displayName ?? profile.name,
      displayHandle: displayHandleOf(handle),
      description: profile.description,
      avatar: this.#imageUrl(did, profile.avatar),
      visibility: profile.visibility,
      subscriberCount,
      memberCount: 0,
      postCount: 0,
    }
  }

  detailed(community: Shown) {
    const { profile } = community
    return {
      ...this.brief(community),
      banner: this.#imageUrl(community.did, profile.banner),
      createdBy: profile.createdBy,
      hostedBy: profile.hostedBy,
      createdAt: profile.createdAt,
      rules: profile.rules,
      categories: profile.categories,
      language: profile.language,
      allowExternalDiscovery: profile.allowExternalDiscovery,
      moderationType: profile.moderationType,
      contentWarnings: profile.contentWarnings,
    }
  }

  #imageUrl(community: string, blob: BlobRef | undefined): string | undefined {
    if (!blob) return undefined
    const query = new URLSearchParams({ community, cid: blob.ref.$link })
    return `${this.#publicUrl}/xrpc/social.coves.community.getImage?${query}`
  }
}
