import { Lexicons } from '@atproto/lexicon'
import type { CommunityView, CommunityViewDetailed } from '../../lexicons/types.js'
import type { ImageLinks } from '../images/links.js'
import { toDisplayHandle } from '../names.js'
import { isStrictBcp47LanguageTag } from '../profile/language.js'
import { dropTextIfBlank } from '../profile/profile.js'
import type { Community } from '../store.js'

/**
 * The id of a made-up lexicon whose only field is a datetime. It is needed because
 * `@atproto/lexicon` can validate a datetime only as a field of an object.
 */
const DATED = 'social.coves.dated'
const datetimeValidator = new Lexicons([
  {
    lexicon: 1,
    id: DATED,
    defs: { main: { type: 'object', properties: { at: { type: 'string', format: 'datetime' } } } },
  },
])

type StoredCommunity = Pick<Community, 'did' | 'handle' | 'profile' | 'subscriberCount'>

/**
 * Converts stored communities into the objects that the API returns. It leaves out the `viewer`
 * field, which depends on the caller and is added later.
 */
export class Views {
  readonly #links: ImageLinks

  constructor(links: ImageLinks) {
    this.#links = links
  }

  /** Builds the short view of a community, which is used in lists and search results. */
  buildBriefCommunityView({
    did,
    handle,
    profile,
    subscriberCount,
  }: StoredCommunity): CommunityView {
    return {
      did,
      handle,
      name: profile.name,
      displayName: dropTextIfBlank(profile.displayName) ?? profile.name,
      displayHandle: toDisplayHandle(handle),
      description: profile.description,
      avatar: this.#links.buildCommunityImageUrl({ did, profile }, 'avatar'),
      avatarThumb: this.#links.buildCommunityImageUrl({ did, profile }, 'avatar', 'thumb'),
      visibility: profile.visibility,
      createdBy: profile.createdBy,
      subscriberCount,
      memberCount: 0,
      postCount: 0,
    }
  }

  /** Builds the full view of a community, which `social.coves.community.get` returns. */
  buildDetailedCommunityView(community: StoredCommunity): CommunityViewDetailed {
    const { profile } = community
    return {
      ...this.buildBriefCommunityView(community),
      createdBy: profile.createdBy,
      banner: this.#links.buildCommunityImageUrl(community, 'banner'),
      hostedBy: profile.hostedBy,
      createdAt: toLexiconValidDatetime(profile.createdAt),
      rules: profile.rules,
      categories: profile.categories,
      // Earlier releases stored invalid language codes, such as `english`. Such a code is left out,
      // because it would make clients reject the whole response.
      language: isStrictBcp47LanguageTag(profile.language) ? profile.language : undefined,
      allowExternalDiscovery: profile.allowExternalDiscovery,
      moderationType: profile.moderationType as CommunityViewDetailed['moderationType'],
      contentWarnings: profile.contentWarnings,
    }
  }
}

/**
 * Returns `datetime` unchanged if `@atproto/lexicon` accepts it, and otherwise the same moment in
 * UTC. Clients that use that library reject an offset that no time zone has, such as `+23:59`.
 */
function toLexiconValidDatetime(datetime: string): string {
  const isAccepted = datetimeValidator.validate(DATED, { at: datetime }).success
  return isAccepted ? datetime : new Date(datetime).toISOString()
}
