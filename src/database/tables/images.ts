export interface ImageTables {
  /**
   * The thumbnail of each community's avatar, created the first time a client requests it. A
   * trigger deletes the thumbnail when the community's avatar is replaced or removed.
   */
  image_thumbnails: {
    community_id: number
    /** The CID of the full-size avatar from which the thumbnail was made. */
    cid: string
    mime_type: string
    bytes: Uint8Array
  }
}
