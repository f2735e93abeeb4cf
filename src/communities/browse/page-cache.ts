import { LRUCache } from 'lru-cache'
import { batchCalls } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Cache } from '../../lib/cache/bounded-map.js'
import type { JsonBody } from './json-body.js'
import type { Page } from './page.js'

const MAX_PAGE_BYTES = 32 * 1024 * 1024
const MAX_VIEWER_BODY_BYTES = 16 * 1024 * 1024
/** An estimate of the memory that a cache entry takes apart from its key and value. */
const ENTRY_BYTES = 512

interface Entry {
  /** Differs for each load, so that a viewer's body is never taken for that of a newer page. */
  serial: number
  loading: Promise<Page | undefined>
}

/**
 * Keeps pages until any community or subscription changes. Every request first reads the database's
 * change counter, so a caller sees each write that was answered before, on any replica.
 */
export class PageCache implements Cache {
  readonly name = 'page'
  hits = 0
  misses = 0
  #lastSerial = 0
  readonly #pages = new LRUCache<string, Entry>({ maxSize: MAX_PAGE_BYTES })
  /**
   * The bodies that were rendered for signed-in viewers. A repeated request needs no query for the
   * viewer's subscriptions, which saves 15 to 30% of its CPU time, and is not compressed again.
   */
  readonly #viewerBodies = new LRUCache<string, JsonBody>({
    maxSize: MAX_VIEWER_BODY_BYTES,
    // The factor leaves room for the body's compressed forms.
    sizeCalculation: ({ bytes }, key) => ENTRY_BYTES + 2 * (key.length + bytes.length),
  })
  /** Empties the cache if the database has changed. Requests that arrive together share one query. */
  readonly #dropIfChanged: (nothing: undefined) => Promise<unknown>

  constructor({ read }: Database) {
    const readCounter = read.selectFrom('change_counter').select('version').compile()
    let cachedVersion: number | undefined
    this.#dropIfChanged = batchCalls(async () => {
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
   * Gives the page that is cached under `key`, as `viewer` sees it. On a miss it calls `load`, whose
   * page must hold only what anyone may see. The result is undefined if `load` found no page.
   */
  async getBody<Loaded extends Page | undefined>(
    key: string,
    viewer: string | undefined,
    load: () => Promise<Loaded>,
  ): Promise<JsonBody | Extract<Loaded, undefined>>
  async getBody(
    key: string,
    viewer: string | undefined,
    load: () => Promise<Page | undefined>,
  ): Promise<JsonBody | undefined> {
    await this.#dropIfChanged(undefined)
    const cached = this.#pages.get(key)
    if (cached) this.hits++
    else this.misses++
    const { serial, loading } = cached ?? this.#startLoading(key, load)
    if (!viewer) return (await loading)?.anonymousBody

    const viewerKey = `${serial} ${viewer}`
    const known = this.#viewerBodies.get(viewerKey)
    if (known) return known
    const body = await (await loading)?.render(viewer)
    if (body) this.#viewerBodies.set(viewerKey, body)
    return body
  }

  /** Caches a page while it is still loading, so that other requests for it share the one load. */
  #startLoading(key: string, load: () => Promise<Page | undefined>): Entry {
    const entry = { serial: ++this.#lastSerial, loading: load() }
    const size = ENTRY_BYTES + 2 * key.length
    this.#pages.set(key, entry, { size })
    const isCurrent = () => this.#pages.peek(key) === entry
    entry.loading.then(
      (page) => {
        // lru-cache takes a new size only together with a new value, so the entry is copied.
        if (isCurrent()) this.#pages.set(key, { ...entry }, { size: size + (page?.size ?? 0) })
      },
      () => {
        // The requests that await the load get its error. It is only kept out of the cache here.
        if (isCurrent()) this.#pages.delete(key)
      },
    )
    return entry
  }
}
