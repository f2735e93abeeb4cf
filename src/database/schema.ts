import type { Generated } from 'kysely'

export type Visibility = 'public' | 'unlisted' | 'private'

/** Whether a subscription's record is in the subscriber's repository. `attempted` is "maybe". */
export type Publication = 'none' | 'attempted' | 'done'

/** SQLite has no booleans. */
type Flag = 0 | 1

export interface Schema {
  communities: {
    id: Generated<number>
    did: string
    handle: string
    /** The name in lower case. */
    name_key: string
    created_by: string
    on_pds: Flag
    /** The profile record, in atproto's JSON form. */
    record: string
    cid: string
    revision: number
    visibility: Visibility
    language: string | null
    search_text: string
    subscriber_count: number
    /** Epoch microseconds. */
    active_at: number
  }
  community_categories: { community_id: number; category: string }
  community_images: { community_id: number; cid: string; mime_type: string; bytes: Uint8Array }
  subscriptions: {
    subscriber: string
    community_id: number
    rkey: string
    cid: string
    content_visibility: number
    created_at: string
    /** 0 while the first write to the subscriber's PDS is unconfirmed. Only 1 is counted. */
    active: Flag
    publication: Publication
  }
  pds_accounts: {
    name_key: string
    reserved_by: string
    /** Epoch milliseconds. */
    reserved_at: number
    sealed_password: string
    sealed_session: string | null
  }
  /** `expires_at` is in epoch seconds here and in `revocations`. */
  replay_marks: { key: string; expires_at: number }
  revocations: {
    id: string
    /** A DID or an issuer URL. */
    subject: string
    kind: 'token' | 'all' | 'block'
    /** Epoch milliseconds. */
    revoked_at: number
    expires_at: number | null
  }
  server_settings: { name: string; value: string }
}

/** Each table with its primary key, parents first. */
export const TABLES = {
  communities: ['id'],
  community_categories: ['community_id', 'category'],
  community_images: ['community_id', 'cid'],
  subscriptions: ['subscriber', 'community_id'],
  pds_accounts: ['name_key'],
  replay_marks: ['key'],
  revocations: ['id'],
  server_settings: ['name'],
} satisfies { [Table in keyof Schema]: (keyof Schema[Table])[] }
