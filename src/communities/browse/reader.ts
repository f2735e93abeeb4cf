import { batched } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Visibility } from '../../database/schema.js'
import { parseReference } from '../names.js'
import { reindexIfStale } from '../search/reindex.js'
import { hasTerms, matchingRows, PARTS, searchRows } from '../search/search.js'
import { type Prefixes, tag } from '../search/words.js'
import type { Community, CommunityStore } from '../store.js'
import { existsFor, notFound } from '../visibility.js'
import type { JsonBody } from './json-body.js'
import {
  decodeCursor,
  encodeCursor,
  ownRows,
  type PageQuery,
  type Row,
  type Sort,
} from './listing.js'
import { Page, PageCache, type Viewers, viewersIn } from './pages.js'
import type { Views } from './views.js'

interface PageParams {
  limit: number
  cursor?: string
  category?: string
  language?: string
}

export interface ListParams extends PageParams {
  sort: Sort
  visibility?: Visibility
  subscribed?: boolean
}

export interface SearchParams extends PageParams {
  q: string
}

/** Everything that reads communities. The cache holds only what anyone may see. */
export class CommunityReader {
  readonly cache: PageCache<Page | undefined>
  readonly #database: Database
  readonly #store: CommunityStore
  readonly #views: Views
  readonly #viewers: Viewers
  readonly #reindex: (nothing: undefined) => Promise<unknown>

  constructor(database: Database, store: CommunityStore, views: Views) {
    this.cache = new PageCache(database)
    this.#database = database
    this.#store = store
    this.#views = views
    this.#viewers = viewersIn(database)
    this.#reindex = batched(async () => [await reindexIfStale(database)])
  }

  async get(caller: string | undefined, reference: string): Promise<JsonBody> {
    const load = async (viewer?: string) => {
      const community = await this.#findFor(viewer, reference)
      if (!community) return undefined
      return new Page(new Map([[community.id, this.#views.detailed(community)]]), this.#viewers)
    }
    const page =
      (await this.cache.get(`get ${reference}`, load)) ?? (caller && (await load(caller)))
    if (!page) throw notFound()
    return page.bodyFor(caller)
  }

  /** The community as it is stored, or a 404 if it does not exist for this caller. */
  async visible(caller: string | undefined, reference: string): Promise<Community> {
    const community = await this.#findFor(caller, reference)
    if (!community) throw notFound()
    return community
  }

  /** The DID of the community, made here, whose handle is this host name. */
  async didAt(hostname: string): Promise<string | undefined> {
    const community = await this.#store.summary({ by: 'handle', value: hostname.toLowerCase() })
    return community && !community.remote && existsFor(undefined, community)
      ? community.did
      : undefined
  }

  async list(caller: string | undefined, params: ListParams): Promise<JsonBody> {
    const { sort, visibility, subscribed } = params
    const database = this.#database
    const isOwn = subscribed || (visibility ?? 'public') !== 'public'
    const load = () =>
      this.#page(params, [sort], (filters, query) => {
        if (!isOwn) return matchingRows(database, filters, query)
        const tests = [hasTerms(database, filters)]
        return ownRows(
          database,
          { ...query, tests },
          { caller: caller ?? '', subscribed, visibility },
        )
      })
    const page = await (isOwn ? load() : this.cache.get(`list ${JSON.stringify(params)}`, load))
    return page.bodyFor(caller)
  }

  async search(caller: string | undefined, params: SearchParams): Promise<JsonBody> {
    const load = () =>
      this.#page(params, PARTS, (filters, query) =>
        searchRows(this.#database, params.q, filters, query),
      )
    return (await this.cache.get(`search ${JSON.stringify(params)}`, load)).bodyFor(caller)
  }

  async #findFor(caller: string | undefined, reference: string): Promise<Community | undefined> {
    const community = await this.#store.find(parseReference(reference))
    return community && existsFor(caller, community) ? community : undefined
  }

  async #page(
    { limit, cursor, category, language, q }: PageParams & { q?: string },
    sorts: readonly [Sort, ...Sort[]],
    read: (filters: Prefixes, query: PageQuery) => Promise<Row[]>,
  ): Promise<Page> {
    const after = cursor === undefined ? undefined : decodeCursor(cursor, sorts)
    const filters: Prefixes = []
    if (category) filters.push([tag('category', category)])
    if (language) filters.push([tag('language', language)])
    // A replica of 0.2.0 may still be writing profiles.
    if (q || filters.length > 0) await this.#reindex(undefined)

    // One more shows whether there is a next page.
    const rows = await read(filters, { sort: sorts[0], limit: limit + 1, after })
    const last = rows.length > limit ? rows[limit - 1] : undefined
    const views = rows
      .slice(0, limit)
      .map(
        (row) => [row.id, this.#views.brief({ ...row, profile: JSON.parse(row.record) })] as const,
      )
    const close = last ? `],"cursor":"${encodeCursor(last.position)}"}` : ']}'
    return new Page(new Map(views), this.#viewers, '{"communities":[', close)
  }
}
