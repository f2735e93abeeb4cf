import { sql } from 'kysely'
import type { Queries } from '../../database/database.js'
import type { Image, ImageFile } from './image.js'

/** In bytes. The least weight also bounds the number of rows. */
const COPIES = { totalWeight: 512 * 1024 * 1024, leastWeight: 64 * 1024 }

/** The blobs as the record names them, which need not be clean. */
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
  for (const { cid, mimeType, bytes, clean } of added) {
    await db
      .insertInto('community_images')
      .values({ community_id: id, cid, mime_type: mimeType, bytes, clean: clean ? 1 : 0 })
      .onConflict((conflict) => conflict.doNothing())
      .execute()
  }
}

/** A cleaned upload, or else the cleaned copy of another blob. */
export function readClean(
  db: Queries,
  table: 'community_images' | 'image_copies',
  id: number,
  cid: string,
): Promise<ImageFile | undefined> {
  return db
    .selectFrom(table)
    .select(['mime_type as mimeType', 'bytes'])
    .where('community_id', '=', id)
    .where('cid', '=', cid)
    .$if(table === 'community_images', (query) => query.where('clean', '=', 1))
    .executeTakeFirst()
}

/** Stores a cleaned copy, and drops the oldest ones that are then beyond the bound. */
export async function keepCopy(
  db: Queries,
  id: number,
  cid: string,
  { mimeType, bytes }: ImageFile,
): Promise<void> {
  const community = db.selectFrom('communities').select('id').where('id', '=', id)
  if (!(await community.executeTakeFirst())) return
  const weight = Math.max(bytes.length, COPIES.leastWeight)
  await db
    .insertInto('image_copies')
    .values({ community_id: id, cid, weight, kept_at: Date.now(), mime_type: mimeType, bytes })
    .onConflict((conflict) => conflict.doNothing())
    .execute()
  await sql`delete from image_copies where kept_at <= (
    select max(kept_at)
    from (select kept_at, sum(weight) over (order by kept_at desc) as total from image_copies) as run
    where total > ${COPIES.totalWeight}
  )`.execute(db)
}
