import { createBatchedFunction } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Input } from '../../lexicons/methods.js'
import type { CommunityPage, CommunityView, CommunityViewDetailed } from '../../lexicons/types.js'
import { parseCommunityIdentifier } from '../names.js'
import { buildPrefixMatchCondition, readCommunityPageMatchingPrefixes } from '../search/matching.js'
import type { Prefixes } from '../search/query.js'
import { rebuildOutdatedSearchTexts } from '../search/reindex.js'
import { SECTIONS, searchCommunitiesBestMatchFirst } from '../search/search.js'
import { buildHashedIndexEntryForFilter } from '../search/words.js'
import type { CommunityStore } from '../store.js'
import { createCommunityNotFoundError, isCommunityVisibleTo } from '../visibility.js'
import { decodeCursor, encodeCursor, type Sort } from './cursor.js'
import type { JsonBody } from './json-body.js'
import { type PageQuery, type Row, readCreatedOrSubscribedCommunities } from './listing.js'
import { Page } from './page.js'
import { PageCache } from './page-cache.js'
import { ViewerReader } from './viewers.js'
import type { Views } from './views.js'

/**
 * The request parameters that filter a list of communities. Each community's categories, language
 * and creator are stored in the full-text index, so filtering works like searching for a word.
 */
const FILTERS = ['category', 'language', 'creator'] as const

type ListParams = Input<'social.coves.community.list'>
type SearchParams = Input<'social.coves.community.search'>

/**
 * Implements the XRPC methods that get, list and search communities. It caches a response only if
 * everyone may see the communities in it.
 */
export class CommunityReader {
  readonly cache: PageCache
  readonly #database: Database
  readonly #store: CommunityStore
  readonly #views: Views
  readonly #viewers: ViewerReader
  readonly #reindexIfStale: (nothing: undefined) => Promise<unknown>

  constructor(database: Database, store: CommunityStore, views: Views) {
    this.cache = new PageCache(database)
    this.#database = database
    this.#store = store
    this.#views = views
    this.#viewers = new ViewerReader(database)
    this.#reindexIfStale = createBatchedFunction(async () => [
      await rebuildOutdatedSearchTexts(database),
    ])
  }

  /**
   * Returns the details of one community as JSON. Throws a 404 if the caller may not see the
   * community.
   */
  async getOrLoadVisibleCommunityJson(
    caller: string | undefined,
    reference: string,
  ): Promise<JsonBody<CommunityViewDetailed>> {
    const loadForAnyone = () => this.#loadVisibleCommunityAsPage(undefined, reference)
    const body = await this.cache.getOrLoadPageBodyForViewer(
      `get ${reference}`,
      caller,
      loadForAnyone,
    )
    if (body) return body
    // No community that everyone may see was found. The caller may be asking for their own private
    // community, which is never cached, so it is looked up again as the caller.
    const page = caller && (await this.#loadVisibleCommunityAsPage(caller, reference))
    if (!page) throw createCommunityNotFoundError()
    return page.renderJsonBodyForViewer(caller)
  }

  /**
   * Finds the DID of the community whose handle is `hostname`. Returns undefined unless this server
   * hosts the community and an anonymous caller may see it.
   */
  async findVisibleLocalDidByHandle(hostname: string): Promise<string | undefined> {
    const community = await this.#store.findCommunitySummary({
      by: 'handle',
      value: hostname.toLowerCase(),
    })
    if (!community || community.remote || !isCommunityVisibleTo(undefined, community))
      return undefined
    return community.did
  }

  /**
   * Returns a page of communities. Depending on the parameters, it lists public communities, the
   * ones that the caller created, or the ones that the caller subscribes to.
   */
  async listCommunities(
    caller: string | undefined,
    params: ListParams,
  ): Promise<JsonBody<CommunityPage>> {
    const { sort, visibility, subscribed } = params
    const database = this.#database
    const isSameForEveryone = !subscribed && (visibility ?? 'public') === 'public'
    if (isSameForEveryone) {
      return this.cache.getOrLoadPageBodyForViewer(`list ${JSON.stringify(params)}`, caller, () =>
        this.#loadPageOfCommunities(params, [sort], (tags, query) =>
          readCommunityPageMatchingPrefixes(database, tags, query),
        ),
      )
    }
    const page = await this.#loadPageOfCommunities(params, [sort], (tags, query) => {
      const filtered = { ...query, rowFilters: [buildPrefixMatchCondition(database, tags)] }
      return readCreatedOrSubscribedCommunities(database, filtered, {
        caller: caller ?? '',
        subscribed,
        visibility,
      })
    })
    return page.renderJsonBodyForViewer(caller)
  }

  /** Gives a page of the public communities that match `params.q`. */
  searchCommunities(
    caller: string | undefined,
    params: SearchParams,
  ): Promise<JsonBody<CommunityPage>> {
    return this.cache.getOrLoadPageBodyForViewer(`search ${JSON.stringify(params)}`, caller, () =>
      this.#loadPageOfCommunities(params, SECTIONS, (tags, query) =>
        searchCommunitiesBestMatchFirst(this.#database, params.q, tags, query),
      ),
    )
  }

  async #loadVisibleCommunityAsPage(
    caller: string | undefined,
    reference: string,
  ): Promise<Page | undefined> {
    const community = await this.#store.findCommunity(parseCommunityIdentifier(reference))
    if (!community || !isCommunityVisibleTo(caller, community)) return undefined
    return new Page(
      new Map([[community.id, this.#views.buildDetailedCommunityView(community)]]),
      this.#viewers,
    )
  }

  /**
   * Builds a page of communities from the rows that `readRows` finds. If more rows follow, the page
   * includes the cursor for the next page.
   */
  async #loadPageOfCommunities(
    params: Partial<ListParams & SearchParams> & { limit: number },
    sorts: readonly [Sort, ...Sort[]],
    readRows: (tags: Prefixes, query: PageQuery) => Promise<Row[]>,
  ): Promise<Page> {
    const { limit, cursor, q } = params
    const after = cursor === undefined ? undefined : decodeCursor(cursor, sorts)
    const tags = FILTERS.flatMap((name) =>
      params[name] ? [[buildHashedIndexEntryForFilter(name, params[name])]] : [],
    )
    // Searching and filtering both use the full-text index, so any index entries in an earlier
    // release's format are rebuilt first. Doing that once at startup would not be enough: during an
    // upgrade, a server that still runs the earlier release keeps writing such entries.
    if (q || tags.length > 0) await this.#reindexIfStale(undefined)

    // One row more than the limit is read, to learn whether there is a next page.
    const rows = await readRows(tags, { sort: sorts[0], limit: limit + 1, after })
    const views = new Map<number, CommunityView>()
    for (const row of rows.slice(0, limit)) {
      views.set(
        row.id,
        this.#views.buildBriefCommunityView({ ...row, profile: JSON.parse(row.record) }),
      )
    }
    const last = rows.length > limit ? rows[limit - 1] : undefined
    const suffix = last ? `],"cursor":"${encodeCursor(last.position)}"}` : ']}'
    return new Page(views, this.#viewers, '{"communities":[', suffix)
  }
}
