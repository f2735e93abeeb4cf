import { sql } from 'kysely'
import {
  createBatchedFunction,
  precompileQuery,
  selectValuesFromJsonArray,
} from '../database/batch.js'
import type { Database, Queries } from '../database/database.js'
import type { Visibility } from '../database/schema.js'
import { nextMonotonicEpochMicros } from './clock.js'
import type { Image } from './images/image.js'
import { readCommunityImagesByCids, saveImagesAndDeleteUnused } from './images/store.js'
import type { Reference } from './names.js'
import { getImageCids, type Profile, type Version } from './profile/profile.js'
import { tombstoneCommunityAndStartPurge } from './profile/removal.js'
import { buildSearchText, normalizeCategory } from './search/words.js'
import {
  backfillNextSubscriptionBatch,
  updateSubscriptionFromRecords,
} from './subscriptions/records.js'
import { type Hidden, hidden } from './visibility.js'

/** The columns of a community's row that decide who may see or change the community. */
export interface CommunitySummary {
  id: number
  did: string
  handle: string
  visibility: Visibility
  createdBy: string
  /** 1 if another server hosts the community. We cannot verify its `createdBy` then. */
  remote: 0 | 1
  hidden: Hidden
}

/** A stored community, with its profile. */
export interface Community extends CommunitySummary {
  profile: Profile
  cid: string
  /**
   * A number that grows with each change to the row. A writer uses it to detect that someone else
   * has changed the row since the writer read it.
   */
  revision: number
  /** 1 if the community has an account on a PDS. */
  onPds: 0 | 1
  /** A revision of the community's repository that contained this profile, or null if unknown. */
  repoRev: string | null
  /**
   * 1 if the community was transferred to a new creator in the database, and the PDS has not yet
   * confirmed a profile record that names the new creator.
   */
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
function prepareCommunityLookups({ read: db, dialect }: Database, by: Reference['by']) {
  const select = db.selectFrom('communities').select([...SUMMARY_COLUMNS, hidden.as('hidden')])
  const summaries = precompileQuery<{ list: string }, CommunitySummary & { key: string }>(
    ({ list }) =>
      select.select(`${by} as key`).where(by, 'in', selectValuesFromJsonArray(dialect, list)),
  )
  const whole = precompileQuery<{ value: string }, Omit<Community, 'profile'> & { record: string }>(
    ({ value }) => select.select(OTHER_COLUMNS).where(by, '=', value),
  )
  return {
    summary: createBatchedFunction(async (values: string[]) => {
      const { rows } = await db.executeQuery(
        summaries({ list: JSON.stringify([...new Set(values)]) }),
      )
      const found = new Map(rows.map((row) => [row.key, row]))
      return values.map((value) => found.get(value))
    }),
    async findCommunity(value: string): Promise<Community | undefined> {
      const [row] = (await db.executeQuery(whole({ value }))).rows
      return row && { ...row, profile: JSON.parse(row.record) }
    },
  }
}

/**
 * Looks up communities in the database, including hidden ones. It also inserts, updates and deletes
 * the communities that are created on this server. Each process has one store.
 */
export class CommunityStore {
  readonly #database: Database
  readonly #by: Record<Reference['by'], ReturnType<typeof prepareCommunityLookups>>
  readonly #instanceDomain: string

  constructor(database: Database, instanceDomain: string) {
    this.#database = database
    this.#instanceDomain = instanceDomain
    this.#by = {
      did: prepareCommunityLookups(database, 'did'),
      handle: prepareCommunityLookups(database, 'handle'),
      name_key: prepareCommunityLookups(database, 'name_key'),
    }
  }

  /** Finds a community without its profile. Lookups in one event-loop turn share a query. */
  findCommunitySummary(reference: Reference): Promise<CommunitySummary | undefined> {
    return this.#findWithInstanceDomainFallback(reference, this.#by[reference.by].summary)
  }

  /** Finds a community with its profile. */
  findCommunity(reference: Reference): Promise<Community | undefined> {
    return this.#findWithInstanceDomainFallback(reference, this.#by[reference.by].findCommunity)
  }

  /**
   * Finds a community by calling the `read` callback. A bare name, such as `gaming`, is first
   * looked up among the communities created on this server. If none has it, this server's domain is
   * appended, as in `gaming!coves.social`. That is the key of a community that has a handle under
   * our domain but was indexed from the network.
   */
  #findWithInstanceDomainFallback<T>(
    { by, value }: Reference,
    read: (value: string) => Promise<T | undefined>,
  ) {
    if (by !== 'name_key') return read(value)
    return read(value).then((found) => found ?? read(`${value}!${this.#instanceDomain}`))
  }

  /**
   * Tells whether an existing or deleted community has this name or handle. The `adopted` parameter
   * is the DID of the community that wants the name. The indexer may already have stored that same
   * community as one that another server hosts. Such a row is ignored, so that the community does
   * not conflict with itself.
   */
  isNameOrHandleTaken(nameKey: string, handle: string, adopted?: string): Promise<boolean> {
    return isNameOrHandleTaken(this.#database.read, nameKey, handle, adopted)
  }

  /** Reads the images with these CIDs that are stored for the community with this `id`. */
  readImages(id: number, cids: string[]): Promise<Image[]> {
    return readCommunityImagesByCids(this.#database.read, id, cids)
  }

  /**
   * Stores a new community, and returns false if its name is taken. If the indexer has already
   * stored the same DID as another server's community, that row is reused and keeps its
   * subscribers.
   */
  insertCommunityIfNameIsFree(
    { did, handle, onPds }: Pick<Community, 'did' | 'handle' | 'onPds'>,
    version: Version,
    listedAt?: number,
  ): Promise<boolean> {
    const name_key = version.profile.name.toLowerCase()
    const columns = buildColumnValuesFromProfile(version, handle)
    const origin = { on_pds: onPds, remote: 0 as const, repo_rev: version.rev ?? null }
    const row = { did, handle, name_key, ...origin, ...columns }
    return this.#database.writeExclusive(async (db) => {
      if (await isNameOrHandleTaken(db, name_key, handle, did)) return false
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
      await backfillNextSubscriptionBatch(db, did)
      return true
    })
  }

  /**
   * Stores a new version of a community's profile. Returns false if the community's row was changed
   * or deleted after `community` was read.
   */
  updateCommunityIfUnchanged(
    community: Community,
    version: Version,
    { transferPending }: Pick<Community, 'transferPending'> = { transferPending: 0 },
  ): Promise<boolean> {
    const { id, did, handle, revision, createdBy, repoRev } = community
    const { active_at: now, ...columns } = buildColumnValuesFromProfile(version, handle)
    // `active_at` orders communities by latest activity. Never decrease it, even if this server's
    // clock is behind the clock that last set it.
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
      // A new subscription to a private community adds to the subscriber count only if the
      // subscriber is the community's creator. If the community has been transferred to a new
      // creator, recompute that user's subscription so that it is counted.
      if (columns.created_by !== createdBy)
        await updateSubscriptionFromRecords(db, columns.created_by, did)
      return true
    })
  }

  /**
   * Deletes a community, and returns false if there was none. If the community was created on this
   * server, its name cannot be used again.
   */
  deleteCommunity(did: string): Promise<boolean> {
    return this.#database.writeExclusive((db) => tombstoneCommunityAndStartPurge(db, did))
  }
}

/** Returns the columns of a community's row that are derived from its profile. */
export function buildColumnValuesFromProfile({ profile, cid }: Version, handle: string) {
  return {
    record: JSON.stringify(profile),
    cid,
    created_by: profile.createdBy,
    visibility: profile.visibility,
    language: profile.language?.toLowerCase() ?? null,
    search_text: buildSearchText(profile, handle),
    active_at: nextMonotonicEpochMicros(),
  }
}

/** Replaces a community's stored categories and images with those of a new profile version. */
export async function saveCategoriesAndImages(
  db: Queries,
  id: number,
  { profile, images }: Version,
): Promise<void> {
  // The `community_categories` table is written only for servers that share the database and still
  // run release 0.2.0. Later releases look categories up in the search index.
  await db.deleteFrom('community_categories').where('community_id', '=', id).execute()
  for (const category of new Set(profile.categories?.map(normalizeCategory))) {
    await db.insertInto('community_categories').values({ community_id: id, category }).execute()
  }
  await saveImagesAndDeleteUnused(db, id, getImageCids(profile), images)
}

/**
 * Tells whether an existing or deleted community has this name or handle. The `adopted` parameter
 * is the DID of the community that wants the name. The indexer may already have stored that same
 * community as one that another server hosts. Such a row is ignored, so that the community does not
 * conflict with itself.
 */
export async function isNameOrHandleTaken(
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
