import { sql } from 'kysely'
import { batched, jsonValues, precompile } from '../database/batch.js'
import type { Database, Queries } from '../database/database.js'
import type { Visibility } from '../database/schema.js'
import { nowMicros } from './clock.js'
import type { Image } from './images/image.js'
import { keepImages, readImages } from './images/store.js'
import type { Reference } from './names.js'
import { imageCids, type Profile, type Version } from './profile/profile.js'
import { removeCommunity } from './profile/removal.js'
import { categoryKey, searchTextOf } from './search/words.js'
import { mergeCommunity, mergeRecords } from './subscriptions/records.js'
import { type Hidden, hidden } from './visibility.js'

/** Enough to decide who may see or change a community. */
export interface CommunitySummary {
  id: number
  did: string
  handle: string
  visibility: Visibility
  createdBy: string
  /** 1 if it was read from the network, where `createdBy` is only a claim. */
  remote: 0 | 1
  hidden: Hidden
}

export interface Community extends CommunitySummary {
  profile: Profile
  cid: string
  revision: number
  onPds: 0 | 1
  subscriberCount: number
}

const SUMMARY = ['id', 'did', 'handle', 'visibility', 'created_by as createdBy', 'remote'] as const
const REST = [
  'record',
  'cid',
  'revision',
  'on_pds as onPds',
  'subscriber_count as subscriberCount',
] as const

function lookups({ read: db, dialect }: Database, by: Reference['by']) {
  const select = db.selectFrom('communities').select([...SUMMARY, hidden.as('hidden')])
  const summaries = precompile<{ list: string }, CommunitySummary & { key: string }>(({ list }) =>
    select.select(`${by} as key`).where(by, 'in', jsonValues(dialect, list)),
  )
  const whole = precompile<{ value: string }, Omit<Community, 'profile'> & { record: string }>(
    ({ value }) => select.select(REST).where(by, '=', value),
  )
  return {
    summary: batched(async (values: string[]) => {
      const { rows } = await db.executeQuery(
        summaries({ list: JSON.stringify([...new Set(values)]) }),
      )
      const found = new Map(rows.map((row) => [row.key, row]))
      return values.map((value) => found.get(value))
    }),
    async find(value: string): Promise<Community | undefined> {
      const [row] = (await db.executeQuery(whole({ value }))).rows
      return row && { ...row, profile: JSON.parse(row.record) }
    },
  }
}

/** Finds any community, a hidden one too, and stores those that are made here. */
export class CommunityStore {
  readonly #database: Database
  readonly #by: Record<Reference['by'], ReturnType<typeof lookups>>
  readonly #instanceDomain: string

  constructor(database: Database, instanceDomain: string) {
    this.#database = database
    this.#instanceDomain = instanceDomain
    this.#by = {
      did: lookups(database, 'did'),
      handle: lookups(database, 'handle'),
      name_key: lookups(database, 'name_key'),
    }
  }

  summary(reference: Reference): Promise<CommunitySummary | undefined> {
    return this.#lookUp(reference, this.#by[reference.by].summary)
  }

  find(reference: Reference): Promise<Community | undefined> {
    return this.#lookUp(reference, this.#by[reference.by].find)
  }

  /** A bare name is that of a community made here, or else of an indexed one of our domain. */
  #lookUp<T>({ by, value }: Reference, read: (value: string) => Promise<T | undefined>) {
    if (by !== 'name_key') return read(value)
    return read(value).then((found) => found ?? read(`${value}!${this.#instanceDomain}`))
  }

  /** The indexed row of `adopted` does not count. */
  isTaken(nameKey: string, handle: string, adopted?: string): Promise<boolean> {
    return isTaken(this.#database.read, nameKey, handle, adopted)
  }

  images(id: number, cids: string[]): Promise<Image[]> {
    return readImages(this.#database.read, id, cids)
  }

  /** False if the name is taken. An indexed row of the same DID becomes ours, with its subscribers. */
  insert(
    { did, handle, onPds }: Pick<Community, 'did' | 'handle' | 'onPds'>,
    version: Version,
    listedAt?: number,
  ): Promise<boolean> {
    const name_key = version.profile.name.toLowerCase()
    const columns = columnsOf(version, handle)
    const row = { did, handle, name_key, on_pds: onPds, remote: 0 as const, ...columns }
    return this.#database.writeExclusive(async (db) => {
      if (await isTaken(db, name_key, handle, did)) return false
      const inserted = await db
        .insertInto('communities')
        .values({
          ...row,
          listed_at: listedAt ?? columns.active_at,
          revision: 1,
          subscriber_count: 0,
        })
        .onConflict((conflict) =>
          conflict
            .column('did')
            .doUpdateSet({ ...row, purge_at: null })
            .where('communities.remote', '=', 1),
        )
        .returning('id')
        .executeTakeFirst()
      if (!inserted) return false
      await attach(db, inserted.id, version)
      await mergeCommunity(db, did)
      return true
    })
  }

  /** False if the profile has changed, or is gone, since `community` was read. */
  replace(community: Community, version: Version): Promise<boolean> {
    const { id, did, handle, revision, createdBy } = community
    const columns = columnsOf(version, handle)
    return this.#database.writeExclusive(async (db) => {
      const { numUpdatedRows } = await db
        .updateTable('communities')
        .set({ revision: revision + 1, ...columns })
        .where((eb) => eb.and({ id, revision }))
        .executeTakeFirstOrThrow()
      if (numUpdatedRows === 0n) return false
      await attach(db, id, version)
      // The new creator of a private community is no stranger to it, so their record now counts.
      if (columns.created_by !== createdBy) await mergeRecords(db, columns.created_by, did)
      return true
    })
  }

  /** The name stays taken. False if there was no such community. */
  remove(did: string): Promise<boolean> {
    return this.#database.writeExclusive((db) => removeCommunity(db, did))
  }
}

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
