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
    /** 1 if the community was read from the network, and not made here. */
    remote: Generated<Flag>
    /**
     * The date by which the list of newest communities is sorted, in epoch microseconds. It is the
     * community's creation time, or the time when this server first saw it if that is earlier.
     */
    listed_at: Generated<number>
    /** How many times the community has changed from private to public or unlisted. */
    openings: Generated<number>
    /**
     * How many people, other than the creator, subscribed while the community was private. They are
     * added to `subscriber_count` when the community next becomes public or unlisted.
     */
    waiting_count: Generated<number>
    /**
     * When a community is first stored, the rows of `subscription_records` that already name it are
     * turned into `subscriptions`, in batches sorted by subscriber. This is the DID of the last
     * subscriber processed so far. It is null when no batches remain.
     */
    merged_to: string | null
    /**
     * For a community whose profile record has been deleted, the time at which this row will be
     * deleted too, in epoch milliseconds.
     */
    purge_at: number | null
    /**
     * A revision (`rev`) of the community's repository that is known to contain the profile in
     * `record`, or null if none is known. It applies to communities on this server's PDS.
     */
    repo_rev: string | null
    /**
     * 1 if the community has been transferred to a new creator in this database, and its PDS has
     * not yet confirmed storing the updated profile.
     */
    transfer_pending: Generated<Flag>
  }
  /** Communities that were made here and deleted. Their names stay taken. */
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
     * When the user last called `subscribe`, in epoch microseconds. If a subscription record was
     * deleted before this time, that deletion does not end the subscription.
     */
    subscribed_at: number
    /**
     * When the user last called `unsubscribe`, in epoch microseconds. Subscription records that
     * were written up to this time are ignored.
     */
    left_at: number
    /**
     * The value that the community's `openings` must reach before this subscription is included in
     * `subscriber_count`. It is 0 unless the user subscribed while the community was private.
     */
    waits_for: number
  }
  /**
   * Copies of the subscription records in users' repositories. A record is kept even if this server
   * does not know the community that its `subject` names.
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
   * The images of the communities that were created on this server. `clean` is 1 if this server has
   * removed the image's metadata, such as EXIF.
   */
  community_images: ImageRow & { clean: Generated<Flag> }
  /**
   * A cache of images with their metadata removed, each stored under the original image's CID. It
   * is for images of other hosts, and for those that `community_images` holds with their metadata.
   * Any row may be deleted.
   */
  image_copies: ImageRow & {
    /** How many bytes the copy counts for against the cache's size limit. */
    weight: number
    /** A number that orders the copies by age: each new copy gets a higher one than all others. */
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
