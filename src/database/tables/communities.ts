import type { Generated } from 'kysely'

/** Who may see a community: anyone, anyone who knows its name, or only its creator. */
export type Visibility = 'public' | 'unlisted' | 'private'

/** Whether a subscription's record is in the subscriber's repository. `attempted` means that it may be. */
export type Publication = 'none' | 'attempted' | 'done'

/** SQLite has no booleans. */
type Flag = 0 | 1

interface ImageRow {
  community_id: number
  cid: string
  mime_type: string
  bytes: Uint8Array
}

/** The tables of communities, their images and accounts, and their subscriptions. */
export interface CommunityTables {
  communities: {
    id: Generated<number>
    did: string
    handle: string
    /** The name in lower case. For a remote community, `!` and its domain follow. */
    name_key: string
    created_by: string
    /** 1 if the community has an account on a PDS. */
    on_pds: Flag
    /** The profile record, in atproto's JSON form. */
    record: string
    /** The record's CID. It is empty if the profile has gone, and the row only keeps subscriptions. */
    cid: string
    /** Counts the changes to the profile, so that a writer can tell whether another came first. */
    revision: number
    visibility: Visibility
    language: string | null
    search_text: string
    subscriber_count: number
    /** When the profile last changed or someone last subscribed, in epoch microseconds. */
    active_at: number
    /** 1 if the community was read from the network, and not made here. */
    remote: Generated<Flag>
    /** When the community was made, or first seen if that is earlier, in epoch microseconds. */
    listed_at: Generated<number>
    /** How many times the community has ceased to be private. */
    openings: Generated<number>
    /** How many subscribers will be added to `subscriber_count` when it next ceases to be private. */
    waiting_count: Generated<number>
    /** The last subscriber who is done, while a new community's records are merged in batches. */
    merged_to: string | null
    /** When a community whose profile has gone is to be deleted, in epoch milliseconds. */
    purge_at: number | null
    /** A revision at which the community's repository on our PDS had this profile, if known. */
    repo_rev: string | null
    /** 1 while the PDS has not confirmed the record with the creator that a transfer stored. */
    transfer_pending: Generated<Flag>
  }
  /** Communities that were made here and deleted. Their names stay taken. */
  deleted_communities: { did: string; handle: string; name_key: string; deleted_at: number }
  takedowns: { did: string; taken_down_at: number }
  /** This table has one row. Triggers increase its version with every change that a reader could see. */
  change_counter: { id: number; version: number }
  community_categories: { community_id: number; category: string }
  subscriptions: {
    subscriber: string
    community_id: number
    rkey: string
    cid: string
    content_visibility: number
    created_at: string
    /** 0 once the subscription has ended, and while the first write to the subscriber's PDS is unconfirmed. */
    active: Flag
    publication: Publication
    revision: number
    /** When the subscription began, in epoch microseconds. */
    active_at: number
    /** The last `subscribe`, in epoch microseconds. A record deleted before then does not end it. */
    subscribed_at: number
    /** The last `unsubscribe`, in epoch microseconds. Records written until then do not count. */
    left_at: number
    /** The subscription is counted once the community's `openings` has reached this number. */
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
    /** When the record was written, in epoch microseconds, by the PDS's clock where that is known. */
    written_at: number
  }
  /** The images of the communities made here. `clean` is 1 if this server has removed the metadata. */
  community_images: ImageRow & { clean: Generated<Flag> }
  /** Cleaned copies of all other images, under the original's CID. It is a cache: any row may go. */
  image_copies: ImageRow & {
    /** How many bytes the copy counts for against the cache's size limit. */
    weight: number
    /** Orders the copies by age: each new copy gets a higher number than all others. */
    kept_at: number
  }
  /** The encrypted credentials of the communities' accounts. A row also reserves a name in `create`. */
  pds_accounts: {
    name_key: string
    reserved_by: string
    /** When the name was last reserved, in epoch milliseconds. */
    reserved_at: number
    sealed_password: string
    sealed_session: string | null
  }
}
