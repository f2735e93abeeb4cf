import type { Database } from '../database/database.js'
import type { Visibility } from '../database/schema.js'
import type { JsonBody } from '../encoding/json-body.js'
import { parseReference } from './names.js'
import { PageCache } from './pages/cache.js'
import { decodeCursor, encodeCursor, type Sort } from './pages/cursor.js'
import { Page, type Viewers } from './pages/page.js'
import { type PageQuery, type Row, readRows } from './pages/query.js'
import { viewersIn } from './pages/viewers.js'
import { searchRows } from './search/search.js'
import { categoryKey } from './search/words.js'
import type { Community, CommunityStore } from './store.js'
import type { Views } from './views.js'
import { existsFor, notFound } from './visibility.js'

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
export class Directory {
  readonly cache: PageCache<Page | undefined>
  readonly #database: Database
  readonly #store: CommunityStore
  readonly #views: Views
  readonly #viewers: Viewers

  constructor(database: Database, store: CommunityStore, views: Views) {
    this.cache = new PageCache(database)
    this.#database = database
    this.#store = store
    this.#views = views
    this.#viewers = viewersIn(database)
  }

  /** The community, if it exists for this caller. */
  async visible(caller: string | undefined, reference: string): Promise<Community> {
    const community = await this.#store.find(parseReference(reference))
    if (!community || !existsFor(caller, community)) throw notFound()
    return community
  }

  async get(caller: string | undefined, reference: string): Promise<JsonBody> {
    const load = async (viewer?: string) => {
      const community = await this.#store.find(parseReference(reference))
      if (!community || !existsFor(viewer, community)) return undefined
      return new Page(new Map([[community.id, this.#views.detailed(community)]]), this.#viewers)
    }
    const page =
      (await this.cache.get(`get ${reference}`, load)) ?? (caller && (await load(caller)))
    if (!page) throw notFound()
    return page.bodyFor(caller)
  }

  /** The DID of the community, made here, whose handle is this host name. */
  async didAt(hostname: string): Promise<string | undefined> {
    const community = await this.#store.summary({ by: 'handle', value: hostname.toLowerCase() })
    return community && !community.remote && existsFor(undefined, community)
      ? community.did
      : undefined
  }

  async list(caller: string | undefined, params: ListParams): Promise<JsonBody> {
    const { sort, visibility = 'public', subscribed } = params
    const load = (owner?: string) =>
      this.#page(params, [sort], (query) =>
        readRows(this.#database, {
          ...query,
          caller: owner,
          visibility: params.visibility,
          subscribed,
        }),
      )
    const isOwn = subscribed || visibility !== 'public'
    const page = await (isOwn
      ? load(caller)
      : this.cache.get(`list ${JSON.stringify(params)}`, load))
    return page.bodyFor(caller)
  }

  async search(caller: string | undefined, params: SearchParams): Promise<JsonBody> {
    const load = () =>
      this.#page(params, ['popular', 'named'], (query) =>
        searchRows(this.#database, params.q, query),
      )
    return (await this.cache.get(`search ${JSON.stringify(params)}`, load)).bodyFor(caller)
  }

  async #page(
    { limit, cursor, category, language }: PageParams,
    sorts: [Sort, ...Sort[]],
    read: (query: PageQuery) => Promise<Row[]>,
  ): Promise<Page> {
    const rows = await read({
      sort: sorts[0],
      // One more shows whether there is a next page.
      limit: limit + 1,
      after: cursor === undefined ? undefined : decodeCursor(cursor, ...sorts),
      category: category && categoryKey(category),
      language: language?.toLowerCase(),
    })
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
