import type { AuthTables } from './tables/auth.js'
import type { CommunityTables } from './tables/communities.js'
import type { ImageTables } from './tables/images.js'
import type { IndexerTables } from './tables/indexer.js'

export type { Publication, Visibility } from './tables/communities.js'
export type { ResyncOwner } from './tables/indexer.js'

export interface Schema extends AuthTables, CommunityTables, ImageTables, IndexerTables {
  server_settings: { name: string; value: string }
}

/**
 * The primary key columns of each table. Each table is listed after the tables that its foreign
 * keys refer to, so a database can be copied table by table in this order.
 */
export const TABLES = {
  communities: ['id'],
  community_categories: ['community_id', 'category'],
  community_images: ['community_id', 'cid'],
  image_copies: ['community_id', 'cid'],
  image_thumbnails: ['community_id'],
  deleted_communities: ['did'],
  takedowns: ['did'],
  change_counter: ['id'],
  subscriptions: ['subscriber', 'community_id'],
  subscription_records: ['subscriber', 'rkey'],
  pds_accounts: ['name_key'],
  replay_marks: ['key'],
  revocations: ['id'],
  inactive_accounts: ['did'],
  callers: ['did'],
  identity_changes: ['seq'],
  stream_state: ['id'],
  followed_accounts: ['did'],
  rereads: ['did', 'owner'],
  repo_listings: ['owner'],
  inactive_checks: ['did'],
  account_hosts: ['did'],
  blocked_hosts: ['host'],
  server_settings: ['name'],
} satisfies { [Table in keyof Schema]: string[] }
