import type { DidResolver } from '../../auth/identity/did-resolver.js'
import type { Database } from '../../database/database.js'
import type { Input } from '../../lexicons/index.js'
import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { LookupError } from '../../lib/cache/lookup-cache.js'
import { SingleFlight } from '../../lib/cache/single-flight.js'
import { getSteadyTime } from '../../lib/clock.js'
import { createUnavailableError, XrpcError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { fetchXrpcResponse } from '../../lib/http/xrpc.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { computeBlobCid } from '../cid.js'
import { parseReference } from '../names.js'
import type { Community, CommunityStore } from '../store.js'
import { createCommunityNotFound, isVisibleTo } from '../visibility.js'
import { runInDecoder } from './decoder-process.js'
import { ImageError } from './errors.js'
import {
  BLOB_DOWNLOAD,
  cleanImage,
  IMAGE_FIELDS,
  type ImageField,
  type ImageFile,
} from './image.js'
import type { ImageLinks } from './links.js'
import { readCleanImage, readImages, saveCopy, saveThumbnail } from './store.js'
import { strip } from './strip.js'

/** Bounds the copies that are being made, by PDS. Each keeps its slot, and its memory, until it is stored. */
const COPY_QUEUE = {
  total: 8,
  perKey: 4,
  maxWaiting: 512,
  maxWaitingPerKey: 128,
  maxWaitMs: 20_000,
}
/** Bounds the thumbnails that are being made. One that waits has not yet read its avatar into memory. */
const THUMBNAIL_QUEUE = { perKey: 2, maxWaiting: 512, maxWaitMs: 20_000 }
/** For how many seconds a failure is answered from memory, by its status, before it is tried again. */
const FAILURE_SECONDS: Record<number, number> = { 404: 600, 502: 30 }
const MAX_FAILURES = 5000

interface ImageServerOptions {
  database: Database
  store: CommunityStore
  links: ImageLinks
  fetch: Fetch
  dids: DidResolver
}

/** An image that the caller may see. Its bytes are read only on demand, since a 304 needs none. */
export interface FoundImage {
  isPrivate: boolean
  read(): Promise<ImageFile>
}

/**
 * Serves avatars, banners and thumbnails, always without metadata. An upload was cleaned when it
 * arrived. Any other blob gets a cleaned copy on first use, and each avatar a thumbnail.
 */
export class ImageServer {
  readonly #options: ImageServerOptions
  readonly #copyQueue = new KeyedQueue(COPY_QUEUE)
  readonly #thumbnailQueue = new KeyedQueue(THUMBNAIL_QUEUE)
  readonly #inProgress = new SingleFlight<ImageFile>()
  readonly #failures = createBoundedMap<string, { error: XrpcError; until: number }>(MAX_FAILURES)

  constructor(options: ImageServerOptions) {
    this.#options = options
  }

  /** Finds the image that a URL names. Throws a 404 unless the caller may see it now. */
  async find(
    caller: string | undefined,
    { community: reference, cid, proof, size }: Input<'social.coves.community.getImage'>,
  ): Promise<FoundImage> {
    const { store, links } = this.#options
    const community = await store.find(parseReference(reference))
    if (!community) throw createCommunityNotFound()
    const { profile, createdBy } = community
    const hasProof = proof && links.isValidProof(proof, { ...community, cid })
    if (!isVisibleTo(hasProof ? createdBy : caller, community)) throw createCommunityNotFound()

    const field = IMAGE_FIELDS.find((name) => profile[name]?.ref.$link === cid)
    if (!field || (size === 'thumb' && field !== 'avatar')) throw createImageNotFound()
    return {
      isPrivate: profile.visibility === 'private',
      read: () =>
        size === 'thumb' ? this.#readThumbnail(community, cid) : this.#read(community, field, cid),
    }
  }

  async #read(community: Community, field: ImageField, cid: string): Promise<ImageFile> {
    const { id, remote } = community
    const { read } = this.#options.database
    const upload = remote ? undefined : await readCleanImage(read, 'community_images', id, cid)
    if (upload) return upload
    return this.#shareWork(`copy ${id} ${cid}`, async () => {
      const stored = await readCleanImage(read, 'image_copies', id, cid)
      return stored ?? this.#makeCopy(community, field, cid)
    })
  }

  #readThumbnail(community: Community, cid: string): Promise<ImageFile> {
    const { read } = this.#options.database
    return this.#shareWork(`thumbnail ${community.id} ${cid}`, async () => {
      const stored = await readCleanImage(read, 'image_thumbnails', community.id, cid)
      return stored ?? this.#makeThumbnail(community, cid)
    })
  }

  /** Runs `work` once for all who ask for `key` meanwhile, and remembers for a while if it fails. */
  async #shareWork(key: string, work: () => Promise<ImageFile>): Promise<ImageFile> {
    const failure = this.#failures.get(key)
    if (failure && getSteadyTime() < failure.until) throw failure.error
    return this.#inProgress.run(key, async () => {
      try {
        return await work()
      } catch (cause) {
        const error = toHttpError(cause)
        // Any other error is not about this image, or has been remembered by an inner call already.
        if (!error) throw cause
        const seconds = FAILURE_SECONDS[error.status]
        if (seconds) this.#failures.set(key, { error, until: getSteadyTime() + seconds * 1000 })
        throw error
      }
    })
  }

  /** Cleans a blob that another host holds, or that release 0.1.0 stored, and stores the result. */
  async #makeCopy({ id, did, remote }: Community, field: ImageField, cid: string) {
    const { database, fetch, dids } = this.#options
    // The DID document is fetched again, because an outdated PDS's failure would be remembered.
    const pds = remote ? (await dids.refresh(did)).pds : undefined
    return this.#copyQueue.run(pds ?? 'local', async () => {
      const copy = pds
        ? await cleanImage(field, await downloadBlob(fetch, pds, did, cid), 'serving')
        : await cleanStoredBlob(field, (await readImages(database.read, id, [cid]))[0])
      await database.write((db) => saveCopy(db, id, cid, copy))
      return copy
    })
  }

  async #makeThumbnail(community: Community, cid: string): Promise<ImageFile> {
    // Another host's avatar is copied before a slot is taken, so that a slow host delays nobody else.
    if (community.remote) await this.#read(community, 'avatar', cid)
    return this.#thumbnailQueue.run('', async () => {
      const { bytes } = await this.#read(community, 'avatar', cid)
      const thumbnail = await runInDecoder('serving', { task: 'thumbnail', file: bytes })
      try {
        await this.#options.database.writeExclusive((db) =>
          saveThumbnail(db, community.id, cid, thumbnail),
        )
      } catch (error) {
        // Reads go on while the database takes no writes. A later request stores the thumbnail.
        if (!(error instanceof XrpcError && error.reason === 'store_unavailable')) throw error
      }
      return thumbnail
    })
  }
}

/** Downloads a blob from a PDS. Throws a `FetchError` unless its bytes are those that the CID names. */
async function downloadBlob(fetch: Fetch, pds: string, did: string, cid: string) {
  const call = { ...BLOB_DOWNLOAD, params: { did, cid } }
  const { body } = await fetchXrpcResponse(fetch, pds, 'com.atproto.sync.getBlob', call)
  if (computeBlobCid(body) !== cid) throw new FetchError('invalid', `${pds} sent another blob`)
  return body
}

/**
 * Cleans a blob that release 0.1.0 may have stored. That release served any file with a good header, so
 * a file that does not decode is still served, with only its metadata removed.
 */
async function cleanStoredBlob(field: ImageField, stored: ImageFile | undefined) {
  if (!stored) throw new ImageError('is not stored')
  try {
    return await cleanImage(field, stored.bytes, 'serving')
  } catch (error) {
    if (!(error instanceof ImageError)) throw error
    return strip(Buffer.from(stored.bytes))
  }
}

function createImageNotFound(cause?: unknown): XrpcError {
  return new XrpcError(404, 'NotFound', 'Image not found', { cause })
}

/** Chooses the answer for a failure to fetch or decode an image. Any other error gives undefined. */
function toHttpError(cause: unknown): XrpcError | undefined {
  if (cause instanceof ImageError) return createImageNotFound(cause)
  if (!(cause instanceof FetchError || cause instanceof LookupError)) return undefined
  if (cause.problem === 'invalid' || cause.problem === 'forbidden')
    return createImageNotFound(cause)
  if (cause.problem === 'busy') return createUnavailableError('overloaded', cause)
  return new XrpcError(502, 'UpstreamFailure', "The image's host did not send it; try again", {
    cause,
    headers: { 'retry-after': FAILURE_SECONDS[502] as number },
  })
}
