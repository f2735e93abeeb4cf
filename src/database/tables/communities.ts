import type { Generated } from 'kysely'

export type Visibility = 'public' | 'unlisted' | 'private'

/** Whether a subscription's record is in the subscriber's repository. `attempted` is "maybe". */
export type Publication = 'none' | 'attempted' | 'done'

/** SQLite has no booleans. */
type Flag = 0 | 1

interface ImageRow {
  community_id: number
  cid: string
  mime_type: string
  bytes: Uint8Array
}

export interface CommunityTables {
  communities: {
    id: Generated<number>
    did: string
    handle: string
    /** The name in lower case. For a remote community, `!` and its domain follow. */
    name_key: string
    created_by: string
    on_pds: Flag
    /** The profile record, in atproto's JSON form. */
    record: string
    /** Empty once the community has gone away, when the row only holds its subscriptions. */
    cid: string
    revision: number
    visibility: Visibility
    language: string | null
    search_text: string
    subscriber_count: number
    /** Epoch microseconds. */
    active_at: number
    /** 1 if it was read from the network, and not made here. */
    remote: Generated<Flag>
    /** Epoch microseconds: when it was made, or first seen if that is earlier. */
    listed_at: Generated<number>
    /** How many times it has ceased to be private. */
    openings: Generated<number>
    /** The subscribers who wait for its next opening, and are not in `subscriber_count` yet. */
    waiting_count: Generated<number>
    /** While its records are merged a batch at a time: the last subscriber that is done. */
    merged_to: string | null
    /** Epoch milliseconds: when a community that has gone away is deleted. */
    purge_at: number | null
  }
  /** Communities that were made here and deleted. Their names stay taken. */
  deleted_communities: { did: string; handle: string; name_key: string; deleted_at: number }
  takedowns: { did: string; taken_down_at: number }
  /** One row, which triggers move on with every change that a reader could see. */
  change_counter: { id: number; version: number }
  community_categories: { community_id: number; category: string }
  subscriptions: {
    subscriber: string
    community_id: number
    rkey: string
    cid: string
    content_visibility: number
    created_at: string
    /** 0 once ended, and while the first write to the subscriber's PDS is unconfirmed. */
    active: Flag
    publication: Publication
    revision: number
    /** Epoch microseconds: when it began. */
    active_at: number
    /** Epoch microseconds: the latest subscribe here. A record deleted before then does not end it. */
    subscribed_at: number
    /** Epoch microseconds: the latest unsubscribe. Records written until then do not count. */
    left_at: number
    /** It counts once the community's `openings` has reached this. */
    waits_for: number
  }
  /** The subscription records in people's repositories, whether or not their subject is known. */
  subscription_records: {
    subscriber: string
    rkey: string
    subject: string
    cid: string
    content_visibility: number
    created_at: string
    /** Epoch microseconds. */
    written_at: number
  }
  /** The blobs that this server's communities name. `clean` is 1 if this server cleaned it. */
  community_images: ImageRow & { clean: Generated<Flag> }
  /** Cleaned copies of the other blobs, under the original's CID. Any row may be dropped. */
  image_copies: ImageRow & {
    /** What it counts for against the bound, in bytes. */
    weight: number
    /** Epoch milliseconds. */
    kept_at: number
  }
  pds_accounts: {
    name_key: string
    reserved_by: string
    /** Epoch milliseconds. */
    reserved_at: number
    sealed_password: string
    sealed_session: string | null
  }
}
