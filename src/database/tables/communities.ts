import type { Generated } from 'kysely'

/** Who may see a community: anyone, anyone who knows its name, or only its creator. */
export type Visibility = 'public' | 'unlisted' | 'private'

/**
 * Whether a subscription has been written as a record to the subscriber's repository. `attempted`
 * means that a write was sent to the PDS but not confirmed, so the record may or may not exist.
 */
export type Publication = 'none' | 'attempted' | 'done'

/** A boolean stored as 0 or 1, because SQLite has no boolean type. */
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
    /**
     * The community's name in lower case. For a community that was not created on this server, `!`
     * and its domain are appended, as in `books!example.com`.
     */
    name_key: string
    created_by: string
    /** 1 if the community has an account on a PDS. */
    on_pds: Flag
    /** The profile record, in atproto's JSON form. */
    record: string
    /**
     * The CID of the profile record. It is empty if the profile has been deleted, and the row
     * remains only to hold the community's subscriptions.
     */
    cid: string
    /**
     * A number that increases with each change to the profile. A writer uses it to detect that
     * someone else has changed the profile since the writer read it.
     */
    revision: number
    visibility: Visibility
    language: string | null
    search_text: string
    subscriber_count: number
    /** When the profile last changed or someone last subscribed, in epoch microseconds. */
    active_at: number
    /** 1 if the community was created on another server, and 0 if it was created on this one. */
    remote: Generated<Flag>
    /**
     * The date by which the list of newest communities is sorted, in epoch microseconds. It is the
     * community's creation time, or the time when this server first saw it if that is earlier.
     */
    listed_at: Generated<number>
    /** How many times the community has changed from private to public or unlisted. */
    openings: Generated<number>
    /**
     * How many people, other than the creator, subscribed while the community was private. This
     * number is added to the community's displayed subscriber count when the community next becomes
     * public or unlisted.
     */
    waiting_count: Generated<number>
    /**
     * The DID of the last subscriber whose earlier subscription to this community has been
     * imported, or null when the import is finished. Users can subscribe to a community before this
     * server knows of it. Once the community is stored, those subscriptions are imported into the
     * `subscriptions` table, in batches sorted by the subscriber's DID.
     */
    merged_to: string | null
    /**
     * For a community whose profile record has been deleted, the time at which this row will be
     * deleted too, in epoch milliseconds.
     */
    purge_at: number | null
    /**
     * A revision (`rev`) of the community's repository that is known to contain the same profile as
     * this row, or null if no such revision is known. It is used for communities whose account is
     * on this server's PDS.
     */
    repo_rev: string | null
    /**
     * 1 if the community has been transferred to a new creator in this database, and its PDS has
     * not yet confirmed storing the updated profile.
     */
    transfer_pending: Generated<Flag>
  }
  /** Communities that were created on this server and later deleted. Their names stay taken. */
  deleted_communities: { did: string; handle: string; name_key: string; deleted_at: number }
  takedowns: { did: string; taken_down_at: number }
  /**
   * A table with one row. Triggers increase its `version` whenever data that clients can read
   * changes, so that a process can tell when its cache is out of date.
   */
  change_counter: { id: number; version: number }
  community_categories: { community_id: number; category: string }
  subscriptions: {
    subscriber: string
    community_id: number
    rkey: string
    cid: string
    content_visibility: number
    created_at: string
    /**
     * 1 while the subscription is in effect. It is 0 after the subscription has ended, and also
     * until the subscriber's PDS confirms the first write of the subscription's record.
     */
    active: Flag
    publication: Publication
    revision: number
    /** When the subscription began, in epoch microseconds. */
    active_at: number
    /**
     * When the user last subscribed through this server's API, in epoch microseconds. If the server
     * later learns that the user's subscription record was deleted before this time, the
     * subscription stays in effect.
     */
    subscribed_at: number
    /**
     * When the user last unsubscribed through this server's API, in epoch microseconds. A
     * subscription record that was written to the user's repository up to this time does not
     * subscribe the user again.
     */
    left_at: number
    /**
     * How many times in all the community must have changed from private to public or unlisted
     * before this subscription is included in its subscriber count. This keeps a subscription that
     * was made while the community was private out of the count until the next such change. For any
     * other subscription the value is 0.
     */
    waits_for: number
  }
  /**
   * Copies of the subscription records in users' repositories. The `subject` column is the
   * community that the user subscribed to. A copy is kept even if this server does not know that
   * community.
   */
  subscription_records: {
    subscriber: string
    rkey: string
    subject: string
    cid: string
    content_visibility: number
    created_at: string
    /**
     * When the record was written, in epoch microseconds, by the PDS's clock where that is known.
     */
    written_at: number
  }
  /**
   * The images of the communities that were created on this server. The `clean` column is 1 if this
   * server has removed the image's metadata, such as EXIF.
   */
  community_images: ImageRow & { clean: Generated<Flag> }
  /**
   * A cache of images with their metadata removed, each stored under the original image's CID. The
   * original is either on another server, or in the `community_images` table with its metadata
   * still in it. Any row may be deleted, because it can be made again from the original.
   */
  image_copies: ImageRow & {
    /** The number of bytes that this cached image uses up of the cache's size limit. */
    weight: number
    /** A number that orders the cached images by age. The newest image has the highest number. */
    kept_at: number
  }
  /**
   * The encrypted credentials of the communities' PDS accounts. While a community is being created,
   * its row also reserves the name, so that no one else can take it.
   */
  pds_accounts: {
    name_key: string
    reserved_by: string
    /** When the name was last reserved, in epoch milliseconds. */
    reserved_at: number
    sealed_password: string
    sealed_session: string | null
  }
}
