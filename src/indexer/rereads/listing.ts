import { sql } from 'kysely'
import { SUBSCRIPTION } from '../../communities/mirror.js'
import { PROFILE } from '../../communities/profile.js'
import type { Queries } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'
import type { Change } from '../context.js'
import { isAccountDid } from '../events.js'
import { type Hosts, success } from '../hosts.js'
import { requestRereads } from './queue.js'

/**
 * A walk that queues many repositories for a re-read, a page at a time. Its stages are `known`
 * (the accounts stored here), each collection's name (the source's list of who has such records),
 * and `all` (every repository, for a source that has no such lists).
 */
export type Listing = Schema['repo_listings']

/** A listing waits while the queue is longer than this. */
export const LISTING_BACKLOG = 20_000

const PAGE = { size: 1000, maxBytes: 1_000_000, timeoutMs: 15_000 }
const UNKNOWN_METHOD = [400, 401, 403, 404, 501]

export async function startListing(db: Queries, start: Omit<Listing, 'cursor'>): Promise<void> {
  const listing = { ...start, cursor: '' }
  await db
    .insertInto('repo_listings')
    .values(listing)
    .onConflict((conflict) => conflict.column('owner').doUpdateSet(listing))
    .execute()
}

export function findListing(db: Queries, owner: Listing['owner']): Promise<Listing | undefined> {
  return db.selectFrom('repo_listings').selectAll().where('owner', '=', owner).executeTakeFirst()
}

/** Fetches a page. The change queues its DIDs and moves the listing on. */
export async function nextPage(
  listing: Listing,
  parts: { db: Queries; hosts: Hosts; mayListAll(): Promise<boolean> },
): Promise<Change> {
  const { owner, stage } = listing
  const page =
    stage === 'known' ? await known(parts.db, listing.cursor) : await listed(parts.hosts, listing)
  let next: string | undefined
  if (!page) next = (await parts.mayListAll()) ? 'all' : undefined
  else if (page.cursor) next = stage
  else if (listing.source) next = { known: PROFILE, [PROFILE]: SUBSCRIPTION }[stage]

  return async (db) => {
    const ours = db.deleteFrom('repo_listings').where((eb) => eb.and(listing))
    // It has been started afresh meanwhile.
    if ((await ours.executeTakeFirstOrThrow()).numDeletedRows === 0n) return []
    if (next) {
      const moved = { ...listing, stage: next, cursor: page?.cursor ?? '' }
      await db.insertInto('repo_listings').values(moved).execute()
    }
    return requestRereads(db, owner, page?.dids ?? [])
  }
}

interface Page {
  dids: string[]
  /** Undefined after the last page. */
  cursor: string | undefined
}

async function known(db: Queries, after: string): Promise<Page> {
  const firstOf = (table: string, column: string, only = sql`true`) => sql`select did from (
    select distinct ${sql.ref(column)} as did from ${sql.table(table)}
    where ${sql.ref(column)} > ${after} and ${only} order by 1 limit ${PAGE.size}
  ) as ${sql.id(`first_${table}`)}`
  const { rows } = await sql<{ did: string }>`
    ${firstOf('followed_accounts', 'did')}
    union ${firstOf('inactive_accounts', 'did', sql`status != 'deleted'`)}
    union ${firstOf('communities', 'did', sql`on_pds = 1`)}
    union ${firstOf('subscriptions', 'subscriber')}
    order by 1 limit ${PAGE.size}`.execute(db)
  const dids = rows.map(({ did }) => did)
  return { dids, cursor: dids[PAGE.size - 1] }
}

/** Undefined if the source cannot list by collection. */
async function listed(hosts: Hosts, { source, stage, cursor }: Listing): Promise<Page | undefined> {
  const method = stage === 'all' ? 'sync.listRepos' : 'sync.listReposByCollection'
  const params = {
    ...(stage !== 'all' && { collection: stage }),
    limit: String(PAGE.size),
    ...(cursor && { cursor }),
  }
  const answer = await hosts.query(source, method, params, PAGE)
  if (stage !== 'all' && !cursor && UNKNOWN_METHOD.includes(answer.status)) return undefined
  const { repos, cursor: next } = success(method, answer)
  if (!Array.isArray(repos)) throw new Error(`${method} gave no list`)
  const dids = repos.filter((repo) => repo.active !== false).map(({ did }) => did)
  const goesOn = typeof next === 'string' && next !== cursor
  return { dids: dids.filter(isAccountDid), cursor: goesOn ? next : undefined }
}
