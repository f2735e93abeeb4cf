import { LRUCache } from 'lru-cache'
import { batched } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Cache } from '../../net/bounded-map.js'

const MAX_BYTES = 32 * 1024 * 1024
/** What an entry is taken to weigh beside its key and its page. */
const ENTRY_BYTES = 512

/**
 * Keeps pages until anything changes. Each use reads the database's change counter, once for all
 * the requests of a turn, so a page is never older than the request that gets it.
 */
export class PageCache<Page extends { size: number } | undefined> implements Cache {
  readonly name = 'page'
  hits = 0
  misses = 0
  readonly #pages = new LRUCache<string, Promise<Page>>({ maxSize: MAX_BYTES })
  readonly #sync: (nothing: undefined) => Promise<unknown>
  #version: number | undefined

  constructor({ read: db }: Database) {
    const query = db.selectFrom('change_counter').select('version').compile()
    this.#sync = batched(async () => {
      const version = (await db.executeQuery(query)).rows[0]?.version
      if (version !== this.#version)
        for (const key of [...this.#pages.keys()]) this.#pages.delete(key)
      this.#version = version
      return []
    })
  }

  get size(): number {
    return this.#pages.size
  }

  async get<Kind extends Page>(key: string, load: () => Promise<Kind>): Promise<Kind> {
    await this.#sync(undefined)
    const known = this.#pages.get(key)
    if (known) {
      this.hits++
      return known as Promise<Kind>
    }
    this.misses++
    const size = ENTRY_BYTES + 2 * key.length
    const loading = load()
    this.#pages.set(key, loading, { size })
    const isCurrent = () => this.#pages.peek(key) === loading
    loading.then(
      // A new promise, since the library would not weigh the same one again.
      (page) =>
        isCurrent() &&
        this.#pages.set(key, Promise.resolve(page), { size: size + (page?.size ?? 0) }),
      () => isCurrent() && this.#pages.delete(key),
    )
    return loading
  }
}
