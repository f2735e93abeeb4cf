import { Lexicons } from '@atproto/lexicon'
import type { CommunityView, CommunityViewDetailed } from '../../lexicons/types.js'
import type { ImageLinks } from '../images/links.js'
import { toDisplayHandle } from '../names.js'
import { isAcceptedLanguage } from '../profile/language.js'
import { dropIfInvisible } from '../profile/profile.js'
import type { Community } from '../store.js'

/** `@atproto/lexicon` can check a datetime only as a field of an object, so this declares one. */
const DATED = 'social.coves.dated'
const datetimeValidator = new Lexicons([
  {
    lexicon: 1,
    id: DATED,
    defs: { main: { type: 'object', properties: { at: { type: 'string', format: 'datetime' } } } },
  },
])

type StoredCommunity = Pick<Community, 'did' | 'handle' | 'profile' | 'subscriberCount'>

/** Turns stored communities into the API's views. `Page` adds each caller's `viewer` field. */
export class Views {
  readonly #links: ImageLinks

  constructor(links: ImageLinks) {
    this.#links = links
  }

  /** Builds the view that lists and search results hold. */
  toBrief({ did, handle, profile, subscriberCount }: StoredCommunity): CommunityView {
    return {
      did,
      handle,
      name: profile.name,
      displayName: dropIfInvisible(profile.displayName) ?? profile.name,
      displayHandle: toDisplayHandle(handle),
      description: profile.description,
      avatar: this.#links.createUrl({ did, profile }, 'avatar'),
      avatarThumb: this.#links.createUrl({ did, profile }, 'avatar', 'thumb'),
      visibility: profile.visibility,
      createdBy: profile.createdBy,
      subscriberCount,
      memberCount: 0,
      postCount: 0,
    }
  }

  /** Builds the view that `get` gives. */
  toDetailed(community: StoredCommunity): CommunityViewDetailed {
    const { profile } = community
    return {
      ...this.toBrief(community),
      createdBy: profile.createdBy,
      banner: this.#links.createUrl(community, 'banner'),
      hostedBy: profile.hostedBy,
      createdAt: toAcceptedDatetime(profile.createdAt),
      rules: profile.rules,
      categories: profile.categories,
      // Earlier releases stored tags such as `english`, for which clients refuse the whole view.
      language: isAcceptedLanguage(profile.language) ? profile.language : undefined,
      allowExternalDiscovery: profile.allowExternalDiscovery,
      moderationType: profile.moderationType as CommunityViewDetailed['moderationType'],
      contentWarnings: profile.contentWarnings,
    }
  }
}

/**
 * Gives a datetime as it was written, or else the same moment in UTC. Clients that are built on
 * `@atproto/lexicon` refuse an offset that no time zone has, such as `+23:59`.
 */
function toAcceptedDatetime(datetime: string): string {
  const isAccepted = datetimeValidator.validate(DATED, { at: datetime }).success
  return isAccepted ? datetime : new Date(datetime).toISOString()
}
