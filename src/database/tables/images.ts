export interface ImageTables {
  /**
   * The thumbnail of each community's avatar, made when it is first asked for. A trigger deletes it
   * when the community's record no longer names the avatar.
   */
  image_thumbnails: {
    community_id: number
    /** The CID of the avatar, and not of the thumbnail's own bytes. */
    cid: string
    mime_type: string
    bytes: Uint8Array
  }
}
