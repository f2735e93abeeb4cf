import type { ImageLinks } from '../images/links.js'
import { displayHandleOf } from '../names.js'
import { visibleText } from '../profile/profile.js'
import type { Community } from '../store.js'

type Shown = Pick<Community, 'did' | 'handle' | 'profile' | 'subscriberCount'>

/** Shapes stored communities. `Page` adds what differs between viewers. */
export class Views {
  readonly #links: ImageLinks

  constructor(links: ImageLinks) {
    this.#links = links
  }

  brief({ did, handle, profile, subscriberCount }: Shown) {
    return {
      did,
      handle,
      name: profile.name,
      displayName: visibleText(profile.displayName) ?? profile.name,
      displayHandle: displayHandleOf(handle),
      description: profile.description,
      avatar: this.#links.url({ did, profile }, 'avatar'),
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
      banner: this.#links.url(community, 'banner'),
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
}
