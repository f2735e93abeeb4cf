import type { BlobRef } from './images/image.js'
import { displayHandleOf } from './names.js'
import type { ListedCommunity } from './store.js'
import { subscriptionUri } from './subscriptions/record.js'

/** Shapes stored communities for one caller. */
export class Views {
  readonly #publicUrl: string
  readonly #caller: string | undefined

  constructor(publicUrl: string, caller: string | undefined) {
    this.#publicUrl = publicUrl
    this.#caller = caller
  }

  brief({ did, handle, profile, subscriberCount, subscriptionKey }: ListedCommunity) {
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
      viewer: this.#viewer(subscriptionKey),
    }
  }

  detailed(community: ListedCommunity) {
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

  #viewer(subscriptionKey: string | null) {
    if (!this.#caller) return undefined
    if (!subscriptionKey) return { subscribed: false }
    return { subscribed: true, subscriptionUri: subscriptionUri(this.#caller, subscriptionKey) }
  }

  #imageUrl(community: string, blob: BlobRef | undefined): string | undefined {
    if (!blob) return undefined
    const query = new URLSearchParams({ community, cid: blob.ref.$link })
    return `${this.#publicUrl}/xrpc/social.coves.community.getImage?${query}`
  }
}
