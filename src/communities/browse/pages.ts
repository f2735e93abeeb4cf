// Answers in their final bytes, and the cache that keeps them until anything changes.
import { LRUCache } from 'lru-cache'
import { batched, jsonValues, precompile } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Cache } from '../../lib/cache/bounded-map.js'
import { subscriptionUri } from '../subscriptions/records.js'
import { type JsonBody, jsonBody } from './json-body.js'

const NOT_SUBSCRIBED = ',"viewer":{"subscribed":false}'

/** The record key of the viewer's subscription to each community that they are subscribed to. */
export type Subscribed = Map<number, string>

/** Makes the function that finds a viewer's subscriptions among these communities. */
export type Viewers = (ids: number[]) => (viewer: string) => Promise<Subscribed | undefined>

/** Views that are serialised once, with a place in each for what differs between viewers. */
export class Page {
  readonly #ids: number[]
  /** The JSON, cut before each view's closing brace. */
  readonly #pieces: string[]
  readonly #subscriptionsOf: ReturnType<Viewers>
  readonly #anonymous: JsonBody
  #unsubscribed: (JsonBody & { offsets: number[] }) | undefined

  /** `open` and `close` are the JSON around the comma-separated views. */
  constructor(views: Map<number, object>, viewers: Viewers, open = '', close = '') {
    const texts = [...views.values()].map((view) => JSON.stringify(view).slice(0, -1))
    this.#pieces = [
      ...texts.map((text, index) => (index ? `},${text}` : text)),
      (texts.length ? '}' : '') + close,
    ]
    this.#pieces[0] = open + this.#pieces[0]
    this.#ids = [...views.keys()]
    this.#subscriptionsOf = viewers(this.#ids)
    this.#anonymous = jsonBody(Buffer.from(this.#pieces.join('')))
  }

  /** In bytes: the text, both bodies, and room for their compressed forms. */
  get size(): number {
    return 6 * this.#anonymous.bytes.length
  }

  async bodyFor(viewer: string | undefined): Promise<JsonBody> {
    if (!viewer || this.#ids.length === 0) return this.#anonymous
    const subscribed = await this.#subscriptionsOf(viewer)
    this.#unsubscribed ??= this.#withNoSubscription()
    if (!subscribed) return this.#unsubscribed

    const { bytes, offsets, etag } = this.#unsubscribed
    const parts: Buffer[] = []
    let identity = etag
    let copied = 0
    for (const [index, id] of this.#ids.entries()) {
      const rkey = subscribed.get(id)
      if (rkey === undefined) continue
      const uri = JSON.stringify(subscriptionUri(viewer, rkey))
      const offset = offsets[index] as number
      parts.push(
        bytes.subarray(copied, offset),
        Buffer.from(`,"viewer":{"subscribed":true,"subscriptionUri":${uri}}`),
      )
      copied = offset + NOT_SUBSCRIBED.length
      identity += index + uri
    }
    return jsonBody(Buffer.concat([...parts, bytes.subarray(copied)]), identity)
  }

  #withNoSubscription(): JsonBody & { offsets: number[] } {
    let end = 0
    const offsets = this.#pieces.map((piece) => {
      end += Buffer.byteLength(piece) + NOT_SUBSCRIBED.length
      return end - NOT_SUBSCRIBED.length
    })
    const bytes = Buffer.from(this.#pieces.join(NOT_SUBSCRIBED))
    return { ...jsonBody(bytes, this.#anonymous.etag), offsets }
  }
}

interface Found {
  subscriber: string
  community_id: number
  rkey: string
}

/** All who look at one page in one turn share a query. Nothing is kept, so nothing goes stale. */
export function viewersIn({ read: db, dialect }: Database): Viewers {
  const query = precompile<{ viewers: string; ids: string }, Found>(({ viewers, ids }) =>
    db
      .selectFrom('subscriptions')
      .select(['subscriber', 'community_id', 'rkey'])
      .where('subscriber', 'in', jsonValues(dialect, viewers))
      .where('community_id', 'in', jsonValues<number>(dialect, ids, 'bigint'))
      .where('active', '=', 1),
  )
  return (ids) =>
    batched(async (viewers: string[]) => {
      const lists = { viewers: JSON.stringify(viewers), ids: JSON.stringify(ids) }
      const found = new Map<string, Subscribed>()
      for (const { subscriber, community_id, rkey } of (await db.executeQuery(query(lists))).rows) {
        found.set(subscriber, (found.get(subscriber) ?? new Map()).set(community_id, rkey))
      }
      return viewers.map((viewer) => found.get(viewer))
    })
}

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
