import type { Database } from '../database/database.js'
import type { Visibility } from '../database/schema.js'
import { invalidRequest, XrpcError } from '../errors.js'
import type { Image } from './images/image.js'
import { readImages } from './images/store.js'
import { parseReference } from './names.js'
import { decodeCursor, encodeCursor } from './pages/cursor.js'
import { type PageQuery, readPage, type Sort } from './pages/query.js'
import { categoryKey, wordsOf } from './search/words.js'
import type { CommunityStore, ListedCommunity } from './store.js'
import { Views } from './views.js'

const MAX_SEARCH_WORDS = 32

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

/** A private community does not exist for anyone but its creator. */
export function existsFor(
  caller: string | undefined,
  { visibility, createdBy }: { visibility: Visibility; createdBy: string },
): boolean {
  return visibility !== 'private' || createdBy === caller
}

export function notFound(error: 'NotFound' | 'CommunityNotFound' = 'NotFound'): XrpcError {
  return new XrpcError(404, error, 'Community not found')
}

/** Everything that reads communities. */
export class Directory {
  readonly #database: Database
  readonly #store: CommunityStore
  readonly #publicUrl: string

  constructor(database: Database, store: CommunityStore, publicUrl: string) {
    this.#database = database
    this.#store = store
    this.#publicUrl = publicUrl
  }

  async get(caller: string | undefined, reference: string) {
    return new Views(this.#publicUrl, caller).detailed(await this.#find(caller, reference))
  }

  async image(
    caller: string | undefined,
    reference: string,
    cid: string,
  ): Promise<Image & { isPrivate: boolean }> {
    const { id, profile } = await this.#find(caller, reference)
    const [image] = await readImages(this.#database.read, id, [cid])
    if (!image) throw new XrpcError(404, 'NotFound', 'Image not found')
    return { ...image, isPrivate: profile.visibility === 'private' }
  }

  /** The DID of the community whose handle is this host name. */
  async didAt(hostname: string): Promise<string | undefined> {
    const community = await this.#store.summary({ by: 'handle', value: hostname.toLowerCase() })
    return community && existsFor(undefined, community) ? community.did : undefined
  }

  list(caller: string | undefined, { sort, visibility, subscribed, ...params }: ListParams) {
    return this.#page(caller, params, { sort, visibility, subscribed })
  }

  search(caller: string | undefined, { q, ...params }: SearchParams) {
    if (!q.trim()) throw invalidRequest('q must not be blank')
    const words = wordsOf(q)
    if (words.length > MAX_SEARCH_WORDS) {
      throw invalidRequest(`q must not have more than ${MAX_SEARCH_WORDS} words`)
    }
    return this.#page(caller, params, { sort: 'popular', words })
  }

  async #find(caller: string | undefined, reference: string): Promise<ListedCommunity> {
    const community = await this.#store.find(parseReference(reference), caller)
    if (!community || !existsFor(caller, community.profile)) throw notFound()
    return community
  }

  async #page(
    caller: string | undefined,
    { limit, cursor, category, language }: PageParams,
    query: Pick<PageQuery, 'sort' | 'visibility' | 'subscribed' | 'words'>,
  ) {
    const { communities, next } = await readPage(this.#database, {
      ...query,
      caller,
      limit,
      after: cursor === undefined ? undefined : decodeCursor(query.sort, cursor),
      category: category && categoryKey(category),
      language: language?.toLowerCase(),
    })
    const views = new Views(this.#publicUrl, caller)
    return {
      communities: communities.map((community) => views.brief(community)),
      cursor: next && encodeCursor(query.sort, next),
    }
  }
}
