import type { ViewerState } from '../../lexicons/types.js'
import { createJsonBody, type JsonBody } from './json-body.js'
import type { FindSubscriptions, ViewerReader } from './viewers.js'

const NOT_SUBSCRIBED = toViewerField({ subscribed: false })

/** The body for a signed-in viewer with no subscription on the page. */
interface UnsubscribedBody extends JsonBody {
  /** The byte at which each view's `viewer` field starts. */
  offsets: number[]
}

/**
 * The answer to one `get`, `list` or `search`. Its views are turned into JSON once, and each caller's
 * `viewer` fields are then spliced into those bytes.
 */
export class Page {
  readonly anonymousBody: JsonBody
  readonly #communityIds: number[]
  /** The JSON, cut at each place where a `viewer` field goes: before each view's closing brace. */
  readonly #pieces: string[]
  readonly #findSubscriptions: FindSubscriptions
  #unsubscribedBody: UnsubscribedBody | undefined

  /** `views` are keyed by community id. `prefix` and `suffix` are the JSON before and after them. */
  constructor(views: Map<number, object>, viewers: ViewerReader, prefix = '', suffix = '') {
    this.#pieces = []
    let piece = prefix
    for (const view of views.values()) {
      if (this.#pieces.length > 0) piece += ','
      this.#pieces.push(piece + JSON.stringify(view).slice(0, -1))
      piece = '}'
    }
    this.#pieces.push(piece + suffix)

    this.#communityIds = [...views.keys()]
    this.#findSubscriptions = viewers.createLookup(this.#communityIds)
    this.anonymousBody = createJsonBody(Buffer.from(this.#pieces.join('')))
  }

  /** An estimate of the page's memory in bytes: its text, two bodies and their compressed forms. */
  get size(): number {
    return 6 * this.anonymousBody.bytes.length
  }

  /** Builds the body for one caller, with a `viewer` field in each view if they are signed in. */
  async render(viewer: string | undefined): Promise<JsonBody> {
    if (!viewer || this.#communityIds.length === 0) return this.anonymousBody
    const subscriptions = await this.#findSubscriptions(viewer)
    this.#unsubscribedBody ??= this.#renderUnsubscribed()
    if (!subscriptions) return this.#unsubscribedBody

    const { bytes, offsets, etag } = this.#unsubscribedBody
    const parts: Buffer[] = []
    // The ETag is made from the shared body's ETag and the changes, which saves hashing every byte.
    let etagSource = etag
    let copiedUpTo = 0
    for (const [index, id] of this.#communityIds.entries()) {
      const state = subscriptions.get(id)
      if (!state) continue
      const field = toViewerField(state)
      const offset = offsets[index] as number
      parts.push(bytes.subarray(copiedUpTo, offset), Buffer.from(field))
      copiedUpTo = offset + NOT_SUBSCRIBED.length
      etagSource += index + field
    }
    parts.push(bytes.subarray(copiedUpTo))
    return createJsonBody(Buffer.concat(parts), etagSource)
  }

  #renderUnsubscribed(): UnsubscribedBody {
    const offsets: number[] = []
    let length = 0
    for (const piece of this.#pieces) {
      length += Buffer.byteLength(piece)
      offsets.push(length)
      length += NOT_SUBSCRIBED.length
    }
    const bytes = Buffer.from(this.#pieces.join(NOT_SUBSCRIBED))
    return { ...createJsonBody(bytes, this.anonymousBody.etag), offsets }
  }
}

function toViewerField(state: ViewerState): string {
  return `,"viewer":${JSON.stringify(state)}`
}
