import type { ViewerState } from '../../lexicons/types.js'
import { createJsonBodyWithEtag, type JsonBody } from './json-body.js'
import type { FindSubscriptions, ViewerReader } from './viewers.js'

const NOT_SUBSCRIBED = serializeViewerField({ subscribed: false })

/** The response body for a signed-in user who subscribes to none of the communities in it. */
interface UnsubscribedBody extends JsonBody {
  /**
   * For each community in the body, the byte offset of its `viewer` JSON field, which says whether
   * the user subscribes to that community.
   */
  offsets: number[]
}

/**
 * The communities in one response from the XRPC methods that get, list or search communities. They
 * are serialized to JSON only once. For a signed-in caller, a `viewer` field is then inserted into
 * each community's JSON, to say whether that caller subscribes to the community.
 */
export class Page {
  readonly anonymousBody: JsonBody
  readonly #communityIds: number[]
  /**
   * The response's JSON, split just before the closing brace of each community's object. For a
   * signed-in caller, a field that says whether they subscribe to the community is inserted at each
   * split.
   */
  readonly #pieces: string[]
  readonly #findSubscriptions: FindSubscriptions
  #unsubscribedBody: UnsubscribedBody | undefined

  /**
   * `views` maps each community's id to the object that the response shows for it. `prefix` and
   * `suffix` are the JSON text that goes before and after those objects.
   */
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
    this.#findSubscriptions = viewers.createBatchedSubscriptionLookup(this.#communityIds)
    this.anonymousBody = createJsonBodyWithEtag(Buffer.from(this.#pieces.join('')))
  }

  /**
   * An estimate of the bytes that this page takes in memory. The page holds its JSON several times:
   * as text, as the bodies for anonymous and for signed-in callers, and as compressed copies.
   */
  get size(): number {
    return 6 * this.anonymousBody.bytes.length
  }

  /**
   * Builds the response body for one caller. The parameter is the caller's DID, or undefined for an
   * anonymous caller. For a signed-in caller, each community in the body gets a field that says
   * whether the caller subscribes to it.
   */
  async renderJsonBodyForViewer(viewer: string | undefined): Promise<JsonBody> {
    if (!viewer || this.#communityIds.length === 0) return this.anonymousBody
    const subscriptions = await this.#findSubscriptions(viewer)
    this.#unsubscribedBody ??= this.#renderBodyForNonSubscriber()
    if (!subscriptions) return this.#unsubscribedBody

    const { bytes, offsets, etag } = this.#unsubscribedBody
    const parts: Buffer[] = []
    // The response's ETag is computed from the ETag of the body for a non-subscriber, plus the
    // subscription fields that the loop below changes in that body. That is quicker than hashing
    // the whole response.
    let etagSource = etag
    let copiedUpTo = 0
    for (const [index, id] of this.#communityIds.entries()) {
      const state = subscriptions.get(id)
      if (!state) continue
      const field = serializeViewerField(state)
      const offset = offsets[index] as number
      parts.push(bytes.subarray(copiedUpTo, offset), Buffer.from(field))
      copiedUpTo = offset + NOT_SUBSCRIBED.length
      etagSource += index + field
    }
    parts.push(bytes.subarray(copiedUpTo))
    return createJsonBodyWithEtag(Buffer.concat(parts), etagSource)
  }

  #renderBodyForNonSubscriber(): UnsubscribedBody {
    const offsets: number[] = []
    let length = 0
    for (const piece of this.#pieces) {
      length += Buffer.byteLength(piece)
      offsets.push(length)
      length += NOT_SUBSCRIBED.length
    }
    const bytes = Buffer.from(this.#pieces.join(NOT_SUBSCRIBED))
    return { ...createJsonBodyWithEtag(bytes, this.anonymousBody.etag), offsets }
  }
}

function serializeViewerField(state: ViewerState): string {
  return `,"viewer":${JSON.stringify(state)}`
}
