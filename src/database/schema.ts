import type { Generated } from 'kysely'
import * as identity from './parts/identity.js'
import * as images from './parts/images.js'
import * as indexer from './parts/indexer.js'
import * as pds from './parts/pds.js'

export type Visibility = 'public' | 'unlisted' | 'private'

/** Whether a subscription's record is in the subscriber's repository. `attempted` is "maybe". */
export type Publication = 'none' | 'attempted' | 'done'

/** SQLite has no booleans. */
type Flag = 0 | 1

export interface Schema extends identity.Tables, images.Tables, pds.Tables, indexer.Tables {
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
    /** Epoch microseconds: the latest unsubscribe. Records written until then do not count. */
    left_at: number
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
  ...images.KEYS,
  deleted_communities: ['did'],
  takedowns: ['did'],
  change_counter: ['id'],
  subscriptions: ['subscriber', 'community_id'],
  subscription_records: ['subscriber', 'rkey'],
  ...pds.KEYS,
  ...identity.KEYS,
  ...indexer.KEYS,
  replay_marks: ['key'],
  revocations: ['id'],
  server_settings: ['name'],
} satisfies { [Table in keyof Schema]: string[] }
