import type { Queries } from '../../database/database.js'
import type { Image } from './image.js'

export async function readImages(db: Queries, id: number, cids: string[]): Promise<Image[]> {
  if (cids.length === 0) return []
  return db
    .selectFrom('community_images')
    .select(['cid', 'mime_type as mimeType', 'bytes'])
    .where('community_id', '=', id)
    .where('cid', 'in', cids)
    .execute()
}

/** Stores the new images, and drops those that the profile no longer names. */
export async function keepImages(
  db: Queries,
  id: number,
  named: string[],
  added: Image[],
): Promise<void> {
  await db
    .deleteFrom('community_images')
    .where('community_id', '=', id)
    .where((eb) => eb.and(named.map((cid) => eb('cid', '!=', cid))))
    .execute()
  for (const { cid, mimeType, bytes } of added) {
    await db
      .insertInto('community_images')
      .values({ community_id: id, cid, mime_type: mimeType, bytes })
      .onConflict((conflict) => conflict.doNothing())
      .execute()
  }
}
