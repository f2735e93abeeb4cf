import type { Expression } from 'kysely'
import type { Database, Queries } from '../database/database.js'
import { precompile } from '../database/precompile.js'
import type { Visibility } from '../database/schema.js'
import { keepImages, readImages } from './images/store.js'
import type { Reference } from './names.js'
import { imageCids, type Profile, type Version } from './profile.js'
import { categoryKey, searchTextOf } from './search/words.js'

export interface CommunitySummary {
  id: number
  did: string
  visibility: Visibility
  createdBy: string
}

export interface ListedCommunity {
  id: number
  did: string
  handle: string
  profile: Profile
  subscriberCount: number
  /** The record key of the caller's subscription. */
  subscriptionKey: string | null
}

export interface Community extends ListedCommunity {
  cid: string
  revision: number
  onPds: 0 | 1
}

let lastActivity = 0

/** Epoch microseconds that never repeat in this process, so `active` has one order. */
export function activityTime(): number {
  lastActivity = Math.max(Date.now() * 1000, lastActivity + 1)
  return lastActivity
}

/** The columns of a view, with the caller's subscription. */
export function selectListed(db: Queries, caller: string | Expression<string>) {
  return db
    .selectFrom('communities')
    .select((eb) => [
      'id',
      'did',
      'handle',
      'record',
      'subscriber_count as subscriberCount',
      eb
        .selectFrom('subscriptions')
        .select('rkey')
        .where('subscriber', '=', caller)
        .whereRef('community_id', '=', 'communities.id')
        .where('active', '=', 1)
        .as('subscriptionKey'),
    ])
}

export function withProfile<Row extends { record: string }>(row: Row): Row & { profile: Profile } {
  return { ...row, profile: JSON.parse(row.record) }
}

function lookups(db: Queries, by: Reference['by']) {
  return {
    summary: precompile<{ value: string }, CommunitySummary>(({ value }) =>
      db
        .selectFrom('communities')
        .select(['id', 'did', 'visibility', 'created_by as createdBy'])
        .where(by, '=', value),
    ),
    whole: precompile<
      { value: string; caller: string },
      Omit<Community, 'profile'> & { record: string }
    >(({ value, caller }) =>
      selectListed(db, caller).select(['cid', 'revision', 'on_pds as onPds']).where(by, '=', value),
    ),
  }
}

export class CommunityStore {
  readonly #database: Database
  readonly #by: Record<Reference['by'], ReturnType<typeof lookups>>

  constructor(database: Database) {
    this.#database = database
    this.#by = { did: lookups(database.read, 'did'), handle: lookups(database.read, 'handle') }
  }

  async summary({ by, value }: Reference): Promise<CommunitySummary | undefined> {
    return (await this.#database.read.executeQuery(this.#by[by].summary({ value }))).rows[0]
  }

  async find({ by, value }: Reference, caller = ''): Promise<Community | undefined> {
    const { rows } = await this.#database.read.executeQuery(this.#by[by].whole({ value, caller }))
    return rows.map(withProfile)[0]
  }

  async hasName(nameKey: string): Promise<boolean> {
    const query = this.#database.read.selectFrom('communities').select('id')
    return (await query.where('name_key', '=', nameKey).executeTakeFirst()) !== undefined
  }

  images(id: number, cids: string[]) {
    return readImages(this.#database.read, id, cids)
  }

  /** False if the name is taken. */
  insert(
    { did, handle, onPds }: Pick<Community, 'did' | 'handle' | 'onPds'>,
    version: Version,
  ): Promise<boolean> {
    return this.#database.write(async (db) => {
      const inserted = await db
        .insertInto('communities')
        .values({
          did,
          handle,
          name_key: version.profile.name.toLowerCase(),
          created_by: version.profile.createdBy,
          on_pds: onPds,
          revision: 1,
          subscriber_count: 0,
          ...columnsOf(version),
        })
        .onConflict((conflict) => conflict.doNothing())
        .returning('id')
        .executeTakeFirst()
      if (inserted) await attach(db, inserted.id, version)
      return inserted !== undefined
    })
  }

  /** False if the profile has changed since `community` was read. */
  replace({ id, revision }: Community, version: Version): Promise<boolean> {
    return this.#database.write(async (db) => {
      const { numUpdatedRows } = await db
        .updateTable('communities')
        .set({ revision: revision + 1, ...columnsOf(version) })
        .where((eb) => eb.and({ id, revision }))
        .executeTakeFirstOrThrow()
      if (numUpdatedRows === 0n) return false
      await db.deleteFrom('community_categories').where('community_id', '=', id).execute()
      await attach(db, id, version)
      return true
    })
  }
}

function columnsOf({ profile, cid }: Version) {
  return {
    record: JSON.stringify(profile),
    cid,
    visibility: profile.visibility,
    language: profile.language?.toLowerCase() ?? null,
    search_text: searchTextOf(profile),
    active_at: activityTime(),
  }
}

async function attach(db: Queries, id: number, { profile, images }: Version): Promise<void> {
  for (const category of new Set(profile.categories?.map(categoryKey))) {
    await db.insertInto('community_categories').values({ community_id: id, category }).execute()
  }
  await keepImages(db, id, imageCids(profile), images)
}
