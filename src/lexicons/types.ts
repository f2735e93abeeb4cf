// Generated from lexicons/ by src/dev/lexicon-types.js. Change the lexicon, then build again.
// biome-ignore-all format: The generator lays this file out.

// This makes an incremental build check every file again when these types change. It would otherwise
// skip the routes, which reach these types only through Fastify's `app.xrpc` and import nothing here.
declare global {}

export type DisplayName = string

export type Description = string

export type Visibility = "public" | "unlisted" | "private"

export type Rules = Array<string>

export type Categories = Array<string>

export type AllowExternalDiscovery = boolean

export type ModerationType = "moderator" | "sortition"

export type ContentWarnings = Array<string>

/** Optional, and not relied on: the image's bytes decide its type. */
export type ImageType = string

export type ProfileRef = {
  uri: string
  cid: string
  did: string
  handle: string
  warnings?: Warnings
}

/** One sentence for each input field that was ignored, such as a misspelled field or an invalid language. Absent if there is none. */
export type Warnings = Array<string>

export type ViewerState = {
  subscribed: boolean
  subscriptionUri?: string
  /** Whether subscriptionUri is a record in the viewer's repository. */
  subscriptionPublished?: boolean
}

export type CommunityView = {
  did: string
  handle: string
  name: string
  displayName: DisplayName
  displayHandle: string
  description?: Description
  avatar?: string
  /** A still copy of the avatar, at most 360 pixels a side. Use it in lists. */
  avatarThumb?: string
  visibility: Visibility
  createdBy?: string
  subscriberCount: number
  memberCount: number
  postCount: number
  viewer?: ViewerState
}

export type CommunityViewDetailed = {
  did: string
  handle: string
  name: string
  displayName: DisplayName
  displayHandle: string
  description?: Description
  avatar?: string
  /** A still copy of the avatar, at most 360 pixels a side. Use it in lists. */
  avatarThumb?: string
  visibility: Visibility
  subscriberCount: number
  memberCount: number
  postCount: number
  viewer?: ViewerState
  banner?: string
  createdBy: string
  hostedBy: string
  createdAt: string
  rules?: Rules
  categories?: Categories
  allowExternalDiscovery: AllowExternalDiscovery
  moderationType?: ModerationType
  contentWarnings?: ContentWarnings
  language?: string
}

export type CommunityPage = {
  communities: Array<CommunityView>
  /** Absent on the last page. */
  cursor?: string
}

/** A community's profile. It is wider than what create and update take, so that other Coves servers' records are valid too. */
export type Profile = {
  name: string
  createdAt: string
  createdBy: string
  hostedBy: string
  displayName?: DisplayName
  description?: string
  visibility?: Visibility
  rules?: Array<string>
  categories?: Array<string>
  allowExternalDiscovery?: AllowExternalDiscovery
  moderationType?: ModerationType
  contentWarnings?: Array<string>
  /** This server writes a BCP 47 tag. */
  language?: string
  avatar?: unknown
  banner?: unknown
  federation?: ProfileFederation
}

/** Where other Coves servers look for the discovery flag. This server writes both alike. */
export type ProfileFederation = {
  allowExternalDiscovery?: AllowExternalDiscovery
}

/** A user's subscription to a community. */
export type Subscription = {
  subject: string
  createdAt: string
  contentVisibility?: number
}

/** The input and output of each method, by NSID. */
export interface Methods {
  /** Say who the caller is. */
  'social.coves.auth.getSession': {
    input: undefined
    output: {
      did: string
      kind: string
      /** The token's iss. */
      issuer?: string
      expiresAt?: string
    }
  }
  /** Revoke the presented token, or all tokens issued to the caller so far. */
  'social.coves.auth.revoke': {
    input: {
      all: boolean
    }
    output: {
      success: true
      /** With all: until then, a new service token that has no iat may be refused too, since it cannot be told from an old one. */
      undatedRefusedUntil?: string
    }
  }
  /** Create a community. */
  'social.coves.community.create': {
    input: {
      /** ASCII letters, digits and inner hyphens, up to 61. Unique ignoring case. */
      name: string
      /** If sent, the caller. */
      createdByDid?: string
      /** No effect: the host is always this service. */
      hostedByDid?: string
      displayName?: DisplayName
      description?: Description
      visibility?: Visibility
      rules?: Rules
      categories?: Categories
      allowExternalDiscovery?: AllowExternalDiscovery
      moderationType?: ModerationType
      contentWarnings?: ContentWarnings
      /** A BCP 47 tag. Empty for none. */
      language?: string
      /** A PNG, JPEG, WebP or GIF of up to 6 MiB, as base64 or a data: URL. Empty for none. */
      avatarBlob?: string
      avatarMimeType?: ImageType
      /** A PNG, JPEG, WebP or GIF of up to 6 MiB, as base64 or a data: URL. Empty for none. */
      bannerBlob?: string
      bannerMimeType?: ImageType
    }
    output: ProfileRef
  }
  /** Delete a community, with its images and subscriptions. Creator only. The name stays taken. */
  'social.coves.community.delete': {
    input: {
      /** A DID, a handle, name@domain with or without !, the profile's at:// URI, or the bare name of a community here. */
      community: string
    }
    output: {
      success: true
      warnings?: Warnings
    }
  }
  /** Get one community. */
  'social.coves.community.get': {
    input: {
      /** A DID, a handle, name@domain with or without !, the profile's at:// URI, or the bare name of a community here. */
      community: string
    }
    output: CommunityViewDetailed
  }
  /** Get a community's avatar or banner. Views link here. */
  'social.coves.community.getImage': {
    input: {
      /** A DID, a handle, name@domain with or without !, the profile's at:// URI, or the bare name of a community here. */
      community: string
      cid: string
      /** Part of a private community's image URL, which lets it work without a credential for an hour or two. */
      proof?: string
      /** thumb gives the avatar's thumbnail. By default the whole image is sent. */
      size?: "full" | "thumb"
    }
    output: Uint8Array
  }
  /** List communities. */
  'social.coves.community.list': {
    input: {
      sort: "popular" | "new" | "alphabetical" | "active"
      visibility?: "public" | "unlisted" | "private"
      /** Only the caller's subscriptions. */
      subscribed?: boolean
      /** Only the communities that this account created. */
      creator?: string
      limit: number
      cursor?: string
      category?: string
      language?: string
    }
    output: CommunityPage
  }
  /** Search public communities by name, display name and description. */
  'social.coves.community.search': {
    input: {
      q: string
      limit: number
      cursor?: string
      category?: string
      language?: string
    }
    output: CommunityPage
  }
  /** Subscribe to a community. Safe to repeat. */
  'social.coves.community.subscribe': {
    input: {
      /** A DID, a handle, name@domain with or without !, the profile's at:// URI, or the bare name of a community here. */
      community: string
      contentVisibility: number
    }
    output: {
      uri: string
      cid: string
      existing: boolean
      /** Whether the record is in the caller's own repository. */
      published: boolean
      warnings?: Warnings
    }
  }
  /** End a subscription. */
  'social.coves.community.unsubscribe': {
    input: {
      /** A DID, a handle, name@domain with or without !, the profile's at:// URI, or the bare name of a community here. */
      community: string
    }
    output: {
      success: true
      /** The first of uris. */
      uri?: string
      /** The published records that this server could not delete. The client should. Absent if there are none. */
      uris?: Array<string>
      warnings?: Warnings
    }
  }
  /** Change a community's profile. Creator only. Absent fields stay. */
  'social.coves.community.update': {
    input: {
      /** A DID, a handle, name@domain with or without !, the profile's at:// URI, or the bare name of a community here. */
      community?: string
      /** Another name for community. One of the two is required. */
      communityDid?: string
      /** Another name for displayName. The short name never changes. */
      name?: string
      displayName?: DisplayName
      description?: Description
      visibility?: Visibility
      rules?: Rules
      categories?: Categories
      allowExternalDiscovery?: AllowExternalDiscovery
      moderationType?: ModerationType
      contentWarnings?: ContentWarnings
      /** A BCP 47 tag. Empty for none. */
      language?: string
      /** A PNG, JPEG, WebP or GIF of up to 6 MiB, as base64 or a data: URL. Empty for none. */
      avatarBlob?: string
      avatarMimeType?: ImageType
      /** A PNG, JPEG, WebP or GIF of up to 6 MiB, as base64 or a data: URL. Empty for none. */
      bannerBlob?: string
      bannerMimeType?: ImageType
    }
    output: ProfileRef
  }
}
