import { sql } from 'kysely'
import { batchCalls, precompile, selectJsonValues } from '../database/batch.js'
import type { Database, Queries } from '../database/database.js'
import type { Visibility } from '../database/schema.js'
import { getEpochMicros } from './clock.js'
import type { Image } from './images/image.js'
import { readImages, saveImages } from './images/store.js'
import type { Reference } from './names.js'
import { getImageCids, type Profile, type Version } from './profile/profile.js'
import { removeCommunity } from './profile/removal.js'
import { buildSearchText, normalizeCategory } from './search/words.js'
import { mergeCommunity, mergeRecords } from './subscriptions/records.js'
import { type Hidden, hidden } from './visibility.js'

/** The columns that decide who may see or change a community. */
export interface CommunitySummary {
  id: number
  did: string
  handle: string
  visibility: Visibility
  createdBy: string
  /** 1 if the community was read from the network, where `createdBy` is only a claim. */
  remote: 0 | 1
  hidden: Hidden
}

/** A stored community, with its profile. */
export interface Community extends CommunitySummary {
  profile: Profile
  cid: string
  /** Counts the changes to the row, so that a writer can tell whether someone else came first. */
  revision: number
  /** 1 if the community has an account on a PDS. */
  onPds: 0 | 1
  /** A revision at which its repository on our PDS had this profile, if that is known. */
  repoRev: string | null
  /** 1 while the PDS has not confirmed the record with the creator that a transfer stored. */
  transferPending: 0 | 1
  subscriberCount: number
}

const SUMMARY_COLUMNS = [
  'id',
  'did',
  'handle',
  'visibility',
  'created_by as createdBy',
  'remote',
] as const
const OTHER_COLUMNS = [
  'record',
  'cid',
  'revision',
  'on_pds as onPds',
  'repo_rev as repoRev',
  'transfer_pending as transferPending',
  'subscriber_count as subscriberCount',
] as const

/** Prepares the queries that find a community by one of its unique columns. */
function prepareLookups({ read: db, dialect }: Database, by: Reference['by']) {
  const select = db.selectFrom('communities').select([...SUMMARY_COLUMNS, hidden.as('hidden')])
  const summaries = precompile<{ list: string }, CommunitySummary & { key: string }>(({ list }) =>
    select.select(`${by} as key`).where(by, 'in', selectJsonValues(dialect, list)),
  )
  const whole = precompile<{ value: string }, Omit<Community, 'profile'> & { record: string }>(
    ({ value }) => select.select(OTHER_COLUMNS).where(by, '=', value),
  )
  return {
    summary: batchCalls(async (values: string[]) => {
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

/** Finds any community, even a hidden one, and stores those that are made here. A process has one. */
export class CommunityStore {
  readonly #database: Database
  readonly #by: Record<Reference['by'], ReturnType<typeof prepareLookups>>
  readonly #instanceDomain: string

  constructor(database: Database, instanceDomain: string) {
    this.#database = database
    this.#instanceDomain = instanceDomain
    this.#by = {
      did: prepareLookups(database, 'did'),
      handle: prepareLookups(database, 'handle'),
      name_key: prepareLookups(database, 'name_key'),
    }
  }

  /** Finds a community without its profile. Lookups in one event-loop turn share a query. */
  findSummary(reference: Reference): Promise<CommunitySummary | undefined> {
    return this.#lookUp(reference, this.#by[reference.by].summary)
  }

  /** Finds a community with its profile. */
  find(reference: Reference): Promise<Community | undefined> {
    return this.#lookUp(reference, this.#by[reference.by].find)
  }

  /** Looks a reference up. A bare name means a community made here, or else an indexed one of our domain. */
  #lookUp<T>({ by, value }: Reference, read: (value: string) => Promise<T | undefined>) {
    if (by !== 'name_key') return read(value)
    return read(value).then((found) => found ?? read(`${value}!${this.#instanceDomain}`))
  }

  /** Tells whether a name or handle is, or was, in use. An indexed row with the DID `adopted` is ignored. */
  isNameTaken(nameKey: string, handle: string, adopted?: string): Promise<boolean> {
    return isNameTaken(this.#database.read, nameKey, handle, adopted)
  }

  /** Reads those of a community's stored images that have these CIDs. */
  readImages(id: number, cids: string[]): Promise<Image[]> {
    return readImages(this.#database.read, id, cids)
  }

  /**
   * Stores a new community, and returns false if its name is taken. If the same DID was indexed from
   * the network, that row becomes the community's and keeps its subscribers.
   */
  insert(
    { did, handle, onPds }: Pick<Community, 'did' | 'handle' | 'onPds'>,
    version: Version,
    listedAt?: number,
  ): Promise<boolean> {
    const name_key = version.profile.name.toLowerCase()
    const columns = getProfileColumns(version, handle)
    const origin = { on_pds: onPds, remote: 0 as const, repo_rev: version.rev ?? null }
    const row = { did, handle, name_key, ...origin, ...columns }
    return this.#database.writeExclusive(async (db) => {
      if (await isNameTaken(db, name_key, handle, did)) return false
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
      await saveCategoriesAndImages(db, inserted.id, version)
      await mergeCommunity(db, did)
      return true
    })
  }

  /** Stores a new version. Returns false if the row has changed, or gone, since `community` was read. */
  replace(
    community: Community,
    version: Version,
    { transferPending }: Pick<Community, 'transferPending'> = { transferPending: 0 },
  ): Promise<boolean> {
    const { id, did, handle, revision, createdBy, repoRev } = community
    const { active_at: now, ...columns } = getProfileColumns(version, handle)
    // A replica with a slow clock must not move the community down in the `active` order.
    const active_at = sql<number>`case when active_at > ${now} then active_at else ${now} end`
    return this.#database.writeExclusive(async (db) => {
      const { numUpdatedRows } = await db
        .updateTable('communities')
        .set({ ...columns, active_at, revision: revision + 1 })
        .set({ repo_rev: version.rev ?? repoRev, transfer_pending: transferPending })
        .where((eb) => eb.and({ id, revision }))
        .executeTakeFirstOrThrow()
      if (numUpdatedRows === 0n) return false
      await saveCategoriesAndImages(db, id, version)
      // A private community counts its creator's subscription record, so merge the new creator's.
      if (columns.created_by !== createdBy) await mergeRecords(db, columns.created_by, did)
      return true
    })
  }

  /** Deletes a community, and returns false if there was none. Its name stays taken. */
  remove(did: string): Promise<boolean> {
    return this.#database.writeExclusive((db) => removeCommunity(db, did))
  }
}

/** Returns the columns of a community's row that are derived from its profile. */
export function getProfileColumns({ profile, cid }: Version, handle: string) {
  return {
    record: JSON.stringify(profile),
    cid,
    created_by: profile.createdBy,
    visibility: profile.visibility,
    language: profile.language?.toLowerCase() ?? null,
    search_text: buildSearchText(profile, handle),
    active_at: getEpochMicros(),
  }
}

/** Stores the categories and images of a community's new version, and deletes those of the old. */
export async function saveCategoriesAndImages(
  db: Queries,
  id: number,
  { profile, images }: Version,
): Promise<void> {
  // Only a 0.2.0 replica reads this table. Later releases find a category among the search terms.
  await db.deleteFrom('community_categories').where('community_id', '=', id).execute()
  for (const category of new Set(profile.categories?.map(normalizeCategory))) {
    await db.insertInto('community_categories').values({ community_id: id, category }).execute()
  }
  await saveImages(db, id, getImageCids(profile), images)
}

/** Tells whether a name or handle is, or was, in use. An indexed row with the DID `adopted` is ignored. */
export async function isNameTaken(
  db: Queries,
  nameKey: string,
  handle: string,
  adopted = '',
): Promise<boolean> {
  const selectUsers = (table: 'communities' | 'deleted_communities') =>
    db
      .selectFrom(table)
      .select('did')
      .where((eb) => eb.or({ name_key: nameKey, handle }))
  const query = selectUsers('communities')
    .where(sql<boolean>`not (did = ${adopted} and remote = 1)`)
    .unionAll(selectUsers('deleted_communities'))
  return (await query.executeTakeFirst()) !== undefined
}
