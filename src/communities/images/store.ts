// Reads and writes the three tables of images. `community_images` holds the blobs of communities
// that this server hosts. `image_copies` caches copies of blobs with their metadata removed.
// `image_thumbnails` holds the thumbnails of avatars.
import { sql } from 'kysely'
import type { Queries } from '../../database/database.js'
import type { Image, ImageFile } from './image.js'

/**
 * The size limit, in bytes, of the `image_copies` table, which caches images with their metadata
 * removed.
 */
const MAX_TOTAL_WEIGHT = 512 * 1024 * 1024
/**
 * The fewest bytes that one image counts for towards the image cache's size limit. This minimum
 * also limits the number of cached images.
 */
const MIN_WEIGHT = 64 * 1024

/**
 * Reads the stored image blobs with these CIDs, for a community that this server hosts. The bytes
 * are returned unchanged, so they may still contain metadata such as EXIF.
 */
export async function readCommunityImagesByCids(
  db: Queries,
  id: number,
  cids: string[],
): Promise<Image[]> {
  if (cids.length === 0) return []
  return db
    .selectFrom('community_images')
    .select(['cid', 'mime_type as mimeType', 'bytes'])
    .where('community_id', '=', id)
    .where('cid', 'in', cids)
    .execute()
}

/**
 * Stores the new images of a community that this server hosts. It also deletes the community's
 * stored images whose CIDs are not in the `namedCids` parameter, which lists the images that the
 * community's profile now refers to.
 */
export async function saveImagesAndDeleteUnused(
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

/**
 * Reads an image from `table`. Returns undefined if the image is missing, or if its metadata (such
 * as EXIF) has not been removed. Only `community_images` can hold images that still have metadata.
 */
export function readSanitizedImage(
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

/**
 * Caches a copy of an image blob that has had its metadata removed. If the cache is then over its
 * size limit, the oldest copies are deleted.
 */
export async function cacheImageAndEvictOldest(
  db: Queries,
  id: number,
  cid: string,
  { mimeType, bytes }: ImageFile,
): Promise<void> {
  const community = db.selectFrom('communities').select('id').where('id', '=', id)
  if (!(await community.executeTakeFirst())) return
  const weight = Math.max(bytes.length, MIN_WEIGHT)
  // The `kept_at` column orders the cached copies from oldest to newest. It holds a counter and not
  // a time, because the clocks of the servers that share this database may differ or be set back.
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
 * Stores the thumbnail of the avatar with this CID. It does nothing if the community's profile no
 * longer refers to that avatar. Call it inside an exclusive transaction (`writeExclusive`), so that
 * the profile cannot change between that check and the insert.
 */
export async function saveThumbnailIfImageIsInUse(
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
