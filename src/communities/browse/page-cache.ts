import { LRUCache } from 'lru-cache'
import { createBatchedFunction } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Cache } from '../../lib/cache/bounded-map.js'
import type { JsonBody } from './json-body.js'
import type { Page } from './page.js'

const MAX_PAGE_BYTES = 32 * 1024 * 1024
const MAX_VIEWER_BODY_BYTES = 16 * 1024 * 1024
/** An estimate of the memory that a cache entry takes apart from its key and value. */
const ENTRY_BYTES = 512

interface Entry {
  /**
   * A number that changes each time the page is loaded from the database. The per-user copies of
   * the page are cached under keys that include this number, so copies of an older load are never
   * reused.
   */
  serial: number
  loading: Promise<Page | undefined>
}

/**
 * Caches pages of communities until any community or subscription changes. The database counts
 * those changes, and every request reads that count first. A request therefore sees every write
 * that finished before it, even one made by another server on the same database.
 */
export class PageCache implements Cache {
  readonly name = 'page'
  hits = 0
  misses = 0
  #lastSerial = 0
  readonly #pages = new LRUCache<string, Entry>({ maxSize: MAX_PAGE_BYTES })
  /**
   * Response bodies that were personalized for a signed-in user, keyed by page and user. When the
   * user repeats a request, the server skips the query for their subscriptions, which saves 15 to
   * 30% of the request's CPU time. It also need not compress the body again.
   */
  readonly #viewerBodies = new LRUCache<string, JsonBody>({
    maxSize: MAX_VIEWER_BODY_BYTES,
    // The size is doubled to allow for the compressed copies that are kept with the body.
    sizeCalculation: ({ bytes }, key) => ENTRY_BYTES + 2 * (key.length + bytes.length),
  })
  /**
   * A function that empties the cache if the database has changed since the last call. Calls that
   * are made at the same time share one database query.
   */
  readonly #dropIfChanged: (nothing: undefined) => Promise<unknown>

  constructor({ read }: Database) {
    const readCounter = read.selectFrom('change_counter').select('version').compile()
    let cachedVersion: number | undefined
    this.#dropIfChanged = createBatchedFunction(async () => {
      const version = (await read.executeQuery(readCounter)).rows[0]?.version
      if (version !== cachedVersion) {
        this.#pages.clear()
        this.#viewerBodies.clear()
      }
      cachedVersion = version
      return []
    })
  }

  get size(): number {
    return this.#pages.size
  }

  /**
   * Returns the response body for a page of communities. The page comes from the cache, or on a
   * miss from the `load` callback. All users share the cached page, so it must hold nothing
   * private. If the `viewer` parameter names a signed-in user, the body also says which of the
   * communities that user subscribes to. Returns undefined if the callback found no page.
   */
  async getOrLoadPageBodyForViewer<Loaded extends Page | undefined>(
    key: string,
    viewer: string | undefined,
    load: () => Promise<Loaded>,
  ): Promise<JsonBody | Extract<Loaded, undefined>>
  async getOrLoadPageBodyForViewer(
    key: string,
    viewer: string | undefined,
    load: () => Promise<Page | undefined>,
  ): Promise<JsonBody | undefined> {
    await this.#dropIfChanged(undefined)
    const cached = this.#pages.get(key)
    if (cached) this.hits++
    else this.misses++
    const { serial, loading } = cached ?? this.#startLoadingPageIntoCache(key, load)
    if (!viewer) return (await loading)?.anonymousBody

    const viewerKey = `${serial} ${viewer}`
    const known = this.#viewerBodies.get(viewerKey)
    if (known) return known
    const body = await (await loading)?.renderJsonBodyForViewer(viewer)
    if (body) this.#viewerBodies.set(viewerKey, body)
    return body
  }

  /** Caches a page while it is still loading, so that other requests for it share the one load. */
  #startLoadingPageIntoCache(key: string, load: () => Promise<Page | undefined>): Entry {
    const entry = { serial: ++this.#lastSerial, loading: load() }
    const size = ENTRY_BYTES + 2 * key.length
    this.#pages.set(key, entry, { size })
    const isCurrent = () => this.#pages.peek(key) === entry
    entry.loading.then(
      (page) => {
        // The page's size is known only now. lru-cache updates an entry's size only if the value
        // changes too, so a copy of the entry is stored.
        if (isCurrent()) this.#pages.set(key, { ...entry }, { size: size + (page?.size ?? 0) })
      },
      () => {
        // A failed load is removed from the cache, so that the next request tries again. The error
        // needs no handling here, because every request that is waiting for this page receives it.
        if (isCurrent()) this.#pages.delete(key)
      },
    )
    return entry
  }
}
