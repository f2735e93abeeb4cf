import type { DidResolver } from '../../auth/identity/did-resolver.js'
import type { Database } from '../../database/database.js'
import type { Input } from '../../lexicons/methods.js'
import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { LookupError } from '../../lib/cache/lookup-cache.js'
import { SingleFlight } from '../../lib/cache/single-flight.js'
import { getForwardOnlyTime } from '../../lib/clock.js'
import { createUnavailableError, XrpcError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { fetchXrpcResponse } from '../../lib/http/xrpc.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { computeBlobCid } from '../cid.js'
import { parseCommunityIdentifier } from '../names.js'
import type { Community, CommunityStore } from '../store.js'
import { createCommunityNotFoundError, isCommunityVisibleTo } from '../visibility.js'
import { runImageJobInDecoderProcess } from './decoder-process.js'
import { ImageError } from './errors.js'
import {
  BLOB_DOWNLOAD,
  IMAGE_FIELDS,
  type ImageField,
  type ImageFile,
  sanitizeImageInDecoderProcess,
} from './image.js'
import type { ImageLinks } from './links.js'
import {
  cacheImageAndEvictOldest,
  readCommunityImagesByCids,
  readSanitizedImage,
  saveThumbnailIfImageIsInUse,
} from './store.js'
import { stripMetadata } from './strip.js'

/**
 * The limits of the queue that downloads images and stores copies of them without metadata. The
 * limits whose names end in "per key" apply to each PDS separately. A job counts as running until
 * its copy is stored, so these limits also bound how many images are in memory.
 */
const COPY_QUEUE = {
  total: 8,
  perKey: 4,
  maxWaiting: 512,
  maxWaitingPerKey: 128,
  maxWaitMs: 20_000,
}
/**
 * The limits of the queue that makes thumbnails. Many jobs may wait, because a job reads its avatar
 * into memory only once it starts.
 */
const THUMBNAIL_QUEUE = { perKey: 2, maxWaiting: 512, maxWaitMs: 20_000 }
/**
 * For how many seconds a failure to fetch or decode an image is cached, keyed by the HTTP status of
 * the error. During that time, requests for the image get the same error.
 */
const FAILURE_SECONDS: Record<number, number> = { 404: 600, 502: 30 }
const MAX_FAILURES = 5000

interface ImageServerOptions {
  database: Database
  store: CommunityStore
  links: ImageLinks
  fetch: Fetch
  dids: DidResolver
}

/**
 * An image that the caller may see. Its bytes are read only on demand, because a 304 Not Modified
 * response does not need them.
 */
export interface FoundImage {
  isPrivate: boolean
  read(): Promise<ImageFile>
}

/**
 * Serves avatars, banners and avatar thumbnails, always without metadata such as EXIF. An image
 * that was uploaded to this server had its metadata removed then. For any other image, a copy
 * without metadata is made and stored on the first request. Thumbnails are also made on the first
 * request.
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
  async findVisibleImage(
    caller: string | undefined,
    { community: reference, cid, proof, size }: Input<'social.coves.community.getImage'>,
  ): Promise<FoundImage> {
    const { store, links } = this.#options
    const community = await store.findCommunity(parseCommunityIdentifier(reference))
    if (!community) throw createCommunityNotFoundError()
    const { profile, createdBy } = community
    const hasProof = proof && links.isValidImageUrlSignature(proof, { ...community, cid })
    if (!isCommunityVisibleTo(hasProof ? createdBy : caller, community))
      throw createCommunityNotFoundError()

    const field = IMAGE_FIELDS.find((name) => profile[name]?.ref.$link === cid)
    if (!field || (size === 'thumb' && field !== 'avatar')) throw createImageNotFoundError()
    return {
      isPrivate: profile.visibility === 'private',
      read: () =>
        size === 'thumb'
          ? this.#readOrCreateThumbnail(community, cid)
          : this.#readOrCreateFullSizeImage(community, field, cid),
    }
  }

  async #readOrCreateFullSizeImage(
    community: Community,
    field: ImageField,
    cid: string,
  ): Promise<ImageFile> {
    const { id, remote } = community
    const { read } = this.#options.database
    const upload = remote ? undefined : await readSanitizedImage(read, 'community_images', id, cid)
    if (upload) return upload
    return this.#runDeduplicatedAndCacheFailure(`copy ${id} ${cid}`, async () => {
      const stored = await readSanitizedImage(read, 'image_copies', id, cid)
      return stored ?? this.#loadSanitizeAndCacheImage(community, field, cid)
    })
  }

  #readOrCreateThumbnail(community: Community, cid: string): Promise<ImageFile> {
    const { read } = this.#options.database
    return this.#runDeduplicatedAndCacheFailure(`thumbnail ${community.id} ${cid}`, async () => {
      const stored = await readSanitizedImage(read, 'image_thumbnails', community.id, cid)
      return stored ?? this.#createAndStoreThumbnail(community, cid)
    })
  }

  /**
   * Runs the `work` callback, which loads an image, and shares its result among all concurrent
   * calls with the same key. If the image cannot be fetched or decoded, the error is cached for a
   * while, and later calls throw it without running the callback.
   */
  async #runDeduplicatedAndCacheFailure(
    key: string,
    work: () => Promise<ImageFile>,
  ): Promise<ImageFile> {
    const failure = this.#failures.get(key)
    if (failure && getForwardOnlyTime() < failure.until) throw failure.error
    return this.#inProgress.startOrJoinLoad(key, async () => {
      try {
        return await work()
      } catch (cause) {
        const error = mapImageFailureToXrpcError(cause)
        // An error that could not be mapped is rethrown without being cached. Either it is
        // unrelated to this image, such as a database failure, or a nested call of this method has
        // already mapped and cached it.
        if (!error) throw cause
        const seconds = FAILURE_SECONDS[error.status]
        if (seconds)
          this.#failures.set(key, { error, until: getForwardOnlyTime() + seconds * 1000 })
        throw error
      }
    })
  }

  /**
   * Makes and stores a copy of an image without its metadata. For a community on another server,
   * the original is downloaded from the community's PDS. For a local community, the original is
   * read from the database. Such an original can still have metadata, for example because release
   * 0.1.0 did not remove it.
   */
  async #loadSanitizeAndCacheImage({ id, did, remote }: Community, field: ImageField, cid: string) {
    const { database, fetch, dids } = this.#options
    // The DID document is fetched afresh, in case the community has moved to another PDS. A
    // download from the old PDS would fail, and that failure would be cached.
    const pds = remote ? (await dids.refreshIdentityUnlessCoolingDown(did)).pds : undefined
    return this.#copyQueue.runJobWhenSlotIsFree(pds ?? 'local', async () => {
      const copy = pds
        ? await sanitizeImageInDecoderProcess(
            field,
            await downloadBlob(fetch, pds, did, cid),
            'serving',
          )
        : await sanitizeImageOrStripMetadata(
            field,
            (await readCommunityImagesByCids(database.read, id, [cid]))[0],
          )
      await database.write((db) => cacheImageAndEvictOldest(db, id, cid, copy))
      return copy
    })
  }

  async #createAndStoreThumbnail(community: Community, cid: string): Promise<ImageFile> {
    // An avatar on another server is downloaded and cached before this job joins the thumbnail
    // queue, so that a slow download does not hold up other thumbnails.
    if (community.remote) await this.#readOrCreateFullSizeImage(community, 'avatar', cid)
    return this.#thumbnailQueue.runJobWhenSlotIsFree('', async () => {
      const { bytes } = await this.#readOrCreateFullSizeImage(community, 'avatar', cid)
      const thumbnail = await runImageJobInDecoderProcess('serving', {
        task: 'thumbnail',
        file: bytes,
      })
      try {
        await this.#options.database.writeExclusive((db) =>
          saveThumbnailIfImageIsInUse(db, community.id, cid, thumbnail),
        )
      } catch (error) {
        // If the database cannot be written to right now, the thumbnail is still served. A later
        // request will make it again and store it.
        if (!(error instanceof XrpcError && error.reason === 'store_unavailable')) throw error
      }
      return thumbnail
    })
  }
}

/** Downloads a blob from a PDS. Throws a `FetchError` if the bytes do not hash to the given CID. */
async function downloadBlob(fetch: Fetch, pds: string, did: string, cid: string) {
  const call = { ...BLOB_DOWNLOAD, params: { did, cid } }
  const { body } = await fetchXrpcResponse(fetch, pds, 'com.atproto.sync.getBlob', call)
  if (computeBlobCid(body) !== cid) throw new FetchError('invalid', `${pds} sent another blob`)
  return body
}

/**
 * Removes the metadata from an image that is stored in the database, and shrinks the image if it
 * exceeds the size limit for an avatar or a banner. Release 0.1.0 stored any file with a valid
 * header, so the image may fail to decode. In that case only its metadata is removed, so that the
 * file can still be served.
 */
async function sanitizeImageOrStripMetadata(field: ImageField, stored: ImageFile | undefined) {
  if (!stored) throw new ImageError('is not stored')
  try {
    return await sanitizeImageInDecoderProcess(field, stored.bytes, 'serving')
  } catch (error) {
    if (!(error instanceof ImageError)) throw error
    return stripMetadata(Buffer.from(stored.bytes))
  }
}

function createImageNotFoundError(cause?: unknown): XrpcError {
  return new XrpcError(404, 'NotFound', 'Image not found', { cause })
}

/**
 * Converts a failure to fetch or decode an image into the HTTP error to respond with. Returns
 * undefined for any other kind of error.
 */
function mapImageFailureToXrpcError(cause: unknown): XrpcError | undefined {
  if (cause instanceof ImageError) return createImageNotFoundError(cause)
  if (!(cause instanceof FetchError || cause instanceof LookupError)) return undefined
  if (cause.problem === 'invalid' || cause.problem === 'forbidden')
    return createImageNotFoundError(cause)
  if (cause.problem === 'busy') return createUnavailableError('overloaded', cause)
  return new XrpcError(502, 'UpstreamFailure', "The image's host did not send it; try again", {
    cause,
    headers: { 'retry-after': FAILURE_SECONDS[502] as number },
  })
}
