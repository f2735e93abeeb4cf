import { type JsonBody, jsonBody } from '../../encoding/json-body.js'
import { subscriptionUri } from '../subscription-records.js'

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
