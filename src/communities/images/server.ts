import type { DidResolver } from '../../auth/identity/did-resolver.js'
import type { Database } from '../../database/database.js'
import { boundedMap } from '../../lib/cache/bounded-map.js'
import { LookupError } from '../../lib/cache/lookup-cache.js'
import { SingleFlight } from '../../lib/cache/single-flight.js'
import { unavailable, XrpcError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { xrpcResponse } from '../../lib/http/xrpc.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { blobCid } from '../cid.js'
import { parseReference } from '../names.js'
import type { Community, CommunityStore } from '../store.js'
import { existsFor, notFound } from '../visibility.js'
import {
  BLOB_DOWNLOAD,
  cleanImage,
  IMAGE_FIELDS,
  type ImageField,
  type ImageFile,
} from './image.js'
import type { ImageLinks } from './links.js'
import { keepCopy, readClean, readImages } from './store.js'
import { ImageError, strip } from './strip.js'

/** Copies in the making, by PDS. A slot is held until the copy is stored, which bounds the memory. */
const COPYING = { total: 8, perKey: 4, maxWaiting: 512, maxWaitingPerKey: 128, maxWaitMs: 20_000 }
/** How long a failure is remembered, by the status that it is answered with. */
const REMEMBER_SECONDS: Record<number, number> = { 404: 600, 502: 30 }
const MAX_FAILURES = 5000

export interface ImageParams {
  community: string
  cid: string
  proof?: string
}

interface Parts {
  database: Database
  store: CommunityStore
  links: ImageLinks
  fetch: Fetch
  dids: DidResolver
}

/**
 * Serves avatars and banners, and never one that has not been cleaned. An upload was cleaned when
 * it came. Any other blob gets a cleaned copy on first use, and the original stays as it is.
 */
export class ImageServer {
  readonly #parts: Parts
  readonly #queue = new KeyedQueue(COPYING)
  readonly #copies = new SingleFlight<ImageFile>()
  readonly #failures = boundedMap<string, { error: XrpcError; until: number }>(MAX_FAILURES)

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Throws a 404 unless the caller may see the image now. Its bytes are read only on demand. */
  async find(caller: string | undefined, { community: reference, cid, proof }: ImageParams) {
    const { database, store, links } = this.#parts
    const community = await store.find(parseReference(reference))
    if (!community) throw notFound()
    const { id, remote, profile, createdBy } = community
    const viewer = proof && links.verify(proof, { ...community, cid }) ? createdBy : caller
    if (!existsFor(viewer, community)) throw notFound()
    const field = IMAGE_FIELDS.find((name) => profile[name]?.ref.$link === cid)
    if (!field) throw imageNotFound()
    return {
      isPrivate: profile.visibility === 'private',
      read: async (): Promise<ImageFile> =>
        (!remote && (await readClean(database.read, 'community_images', id, cid))) ||
        this.#copy(community, field, cid),
    }
  }

  #copy(community: Community, field: ImageField, cid: string): Promise<ImageFile> {
    const key = `${community.id} ${cid}`
    const failure = this.#failures.get(key)
    if (failure && Date.now() < failure.until) throw failure.error
    return this.#copies.run(key, () =>
      this.#readOrMakeCopy(community, field, cid).catch((cause) => {
        const error = answerTo(cause)
        const seconds = error instanceof XrpcError && REMEMBER_SECONDS[error.status]
        if (seconds) this.#failures.set(key, { error, until: Date.now() + seconds * 1000 })
        throw error
      }),
    )
  }

  async #readOrMakeCopy({ id, did, remote }: Community, field: ImageField, cid: string) {
    const { database, fetch, dids } = this.#parts
    const kept = await readClean(database.read, 'image_copies', id, cid)
    if (kept) return kept
    // A copy is made once, and a failure is remembered, so an older document would not do.
    const pds = remote ? (await dids.refresh(did)).pds : undefined
    return this.#queue.run(pds ?? 'here', async () => {
      const copy = pds
        ? await cleanImage(field, await download(fetch, pds, did, cid), 'readers')
        : await cleanStored(field, (await readImages(database.read, id, [cid]))[0])
      await database.write((db) => keepCopy(db, id, cid, copy))
      return copy
    })
  }
}

/** Passes only the bytes that the CID names. */
async function download(fetch: Fetch, pds: string, did: string, cid: string): Promise<Uint8Array> {
  const call = { ...BLOB_DOWNLOAD, params: { did, cid } }
  const { body } = await xrpcResponse(fetch, pds, 'com.atproto.sync.getBlob', call)
  if (blobCid(body) !== cid) throw new FetchError('invalid', `${pds} sent another blob`)
  return body
}

/** Release 0.1.0 served any file with a good header. One that we cannot decode only loses its metadata. */
async function cleanStored(field: ImageField, stored: ImageFile | undefined): Promise<ImageFile> {
  if (!stored) throw imageNotFound()
  try {
    return await cleanImage(field, stored.bytes, 'readers')
  } catch (error) {
    if (!isUnusable(error)) throw error
    return strip(Buffer.from(stored.bytes))
  }
}

function isUnusable(error: unknown): boolean {
  return error instanceof ImageError || (error instanceof XrpcError && error.status === 400)
}

function imageNotFound(cause?: unknown): XrpcError {
  return new XrpcError(404, 'NotFound', 'Image not found', { cause })
}

function answerTo(cause: unknown): unknown {
  if (isUnusable(cause)) return imageNotFound(cause)
  if (!(cause instanceof FetchError || cause instanceof LookupError)) return cause
  if (cause.problem === 'invalid' || cause.problem === 'forbidden') return imageNotFound(cause)
  if (cause.problem === 'busy') return unavailable('overloaded', cause)
  return new XrpcError(502, 'UpstreamFailure', "The image's host did not send it; try again", {
    cause,
    headers: { 'retry-after': REMEMBER_SECONDS[502] as number },
  })
}
