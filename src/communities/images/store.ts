// The database's three tables of images: the blobs of local communities, cleaned copies, and thumbnails.
import { sql } from 'kysely'
import type { Queries } from '../../database/database.js'
import type { Image, ImageFile } from './image.js'

/** The most that all cleaned copies together may weigh, in bytes. */
const MAX_TOTAL_WEIGHT = 512 * 1024 * 1024
/** A smaller copy counts as this many bytes, which also bounds the number of copies. */
const MIN_WEIGHT = 64 * 1024

/** Reads a local community's blobs exactly as its record names them. They may still hold metadata. */
export async function readImages(db: Queries, id: number, cids: string[]): Promise<Image[]> {
  if (cids.length === 0) return []
  return db
    .selectFrom('community_images')
    .select(['cid', 'mime_type as mimeType', 'bytes'])
    .where('community_id', '=', id)
    .where('cid', 'in', cids)
    .execute()
}

/** Stores a local community's new blobs, and deletes those whose CID its profile no longer names. */
export async function saveImages(
  db: Queries,
  id: number,
  namedCids: string[],
  added: Image[],
): Promise<void> {
  await db
    .deleteFrom('community_images')
    .where('community_id', '=', id)
    .where((eb) => eb.and(namedCids.map((cid) => eb('cid', '!=', cid))))
    .execute()
  for (const { cid, mimeType, bytes, clean } of added) {
    await db
      .insertInto('community_images')
      .values({ community_id: id, cid, mime_type: mimeType, bytes, clean: clean ? 1 : 0 })
      .onConflict((conflict) => conflict.doNothing())
      .execute()
  }
}

/** Reads an image from one of the tables, if it is there in a form that is fit to serve. */
export function readCleanImage(
  db: Queries,
  table: 'community_images' | 'image_copies' | 'image_thumbnails',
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

/** Stores a cleaned copy of a blob, and deletes the oldest copies if all of them now weigh too much. */
export async function saveCopy(
  db: Queries,
  id: number,
  cid: string,
  { mimeType, bytes }: ImageFile,
): Promise<void> {
  const community = db.selectFrom('communities').select('id').where('id', '=', id)
  if (!(await community.executeTakeFirst())) return
  const weight = Math.max(bytes.length, MIN_WEIGHT)
  // The copies are ordered by a counter, because the clocks of replicas may differ or be set back.
  const kept_at = sql<number>`(select coalesce(max(kept_at), 0) + 1 from image_copies)`
  await db
    .insertInto('image_copies')
    .values({ community_id: id, cid, weight, kept_at, mime_type: mimeType, bytes })
    .onConflict((conflict) => conflict.doNothing())
    .execute()
  await sql`delete from image_copies where kept_at <= (
    select max(kept_at)
    from (select kept_at, sum(weight) over (order by kept_at desc) as total from image_copies) as run
    where total > ${MAX_TOTAL_WEIGHT}
  )`.execute(db)
}

/**
 * Stores the thumbnail of the avatar with this CID, unless the community has lost that avatar while the
 * thumbnail was made. Call it in `writeExclusive`, so that the profile cannot change in between.
 */
export async function saveThumbnail(
  db: Queries,
  id: number,
  cid: string,
  { mimeType, bytes }: ImageFile,
): Promise<void> {
  const community = db.selectFrom('communities').select('record').where('id', '=', id)
  if (!(await community.executeTakeFirst())?.record.includes(cid)) return
  const thumbnail = { cid, mime_type: mimeType, bytes }
  await db
    .insertInto('image_thumbnails')
    .values({ community_id: id, ...thumbnail })
    .onConflict((conflict) => conflict.column('community_id').doUpdateSet(thumbnail))
    .execute()
}
