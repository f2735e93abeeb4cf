import { sql } from 'kysely'
import type { Queries } from '../database/database.js'
import { nowMicros } from './clock.js'
import { keepImages } from './images/store.js'
import { imageCids, type Version } from './profile.js'
import { categoryKey, searchTextOf } from './words.js'

/** The columns that follow from a profile. */
export function columnsOf({ profile, cid }: Version, handle: string) {
  return {
    record: JSON.stringify(profile),
    cid,
    created_by: profile.createdBy,
    visibility: profile.visibility,
    language: profile.language?.toLowerCase() ?? null,
    search_text: searchTextOf(profile, handle),
    active_at: nowMicros(),
  }
}

/** Brings the community's categories and images in line with its profile. */
export async function attach(db: Queries, id: number, { profile, images }: Version): Promise<void> {
  // Only a replica of 0.2.0 reads this table. Lists find a category among the search terms.
  await db.deleteFrom('community_categories').where('community_id', '=', id).execute()
  for (const category of new Set(profile.categories?.map(categoryKey))) {
    await db.insertInto('community_categories').values({ community_id: id, category }).execute()
  }
  await keepImages(db, id, imageCids(profile), images)
}

/** Whether a community has this name or handle, or had it. The indexed row of `adopted` does not count. */
export async function isTaken(
  db: Queries,
  nameKey: string,
  handle: string,
  adopted = '',
): Promise<boolean> {
  const holders = (table: 'communities' | 'deleted_communities') =>
    db
      .selectFrom(table)
      .select('did')
      .where((eb) => eb.or({ name_key: nameKey, handle }))
  const query = holders('communities')
    .where(sql<boolean>`not (did = ${adopted} and remote = 1)`)
    .unionAll(holders('deleted_communities'))
  return (await query.executeTakeFirst()) !== undefined
}
