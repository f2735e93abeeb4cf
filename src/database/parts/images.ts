import type { Generated } from 'kysely'

interface ImageRow {
  community_id: number
  cid: string
  mime_type: string
  bytes: Uint8Array
}

export interface Tables {
  /** The blobs that this server's communities name. `clean` is 1 if this server cleaned it. */
  community_images: ImageRow & { clean: Generated<0 | 1> }
  /** Cleaned copies of the other blobs, under the original's CID. Any row may be dropped. */
  image_copies: ImageRow & {
    /** What it counts for against the bound, in bytes. */
    weight: number
    /** Epoch milliseconds. */
    kept_at: number
  }
}

/** Each table's primary key. */
export const KEYS = {
  community_images: ['community_id', 'cid'],
  image_copies: ['community_id', 'cid'],
}

/** This feature's share of the migration to format 2. */
export function statements(dialect: 'sqlite' | 'postgres'): string[] {
  return [
    'alter table community_images add column clean smallint not null default 0',
    `create table image_copies (
      community_id bigint not null references communities (id) on delete cascade,
      cid text not null,
      weight integer not null,
      kept_at bigint not null,
      mime_type text not null,
      bytes ${dialect === 'sqlite' ? 'blob' : 'bytea'} not null,
      primary key (community_id, cid)
    )`,
    'create index image_copies_age on image_copies (kept_at, weight)',
  ]
}
