export interface Tables {
  community_images: { community_id: number; cid: string; mime_type: string; bytes: Uint8Array }
}

/** Each table's primary key. */
export const KEYS = { community_images: ['community_id', 'cid'] }

/** This feature's share of the migration to format 2. */
export function statements(_dialect: 'sqlite' | 'postgres'): string[] {
  return []
}
