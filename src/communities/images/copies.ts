import type { Database } from '../../database/database.js'
import { unavailable, XrpcError } from '../../errors.js'
import type { DidResolver } from '../../identity/did-resolver.js'
import { boundedMap } from '../../net/bounded-map.js'
import { type Fetch, FetchError } from '../../net/fetch.js'
import { LookupError } from '../../net/lookup-cache.js'
import { Slots } from '../../net/slots.js'
import { download } from './download.js'
import { cleanImage, type ImageField, type ImageFile } from './image.js'
import { keepCopy, readClean, readImages } from './store.js'

/** How long a failure is remembered, by the status that it is answered with. */
const REMEMBER_SECONDS: Record<number, number> = { 404: 600, 502: 30 }
const MAX_FAILURES = 5000

export interface CopyParts {
  database: Database
  fetch: Fetch
  dids: DidResolver
}

export interface Wanted {
  id: number
  did: string
  remote: 0 | 1
  field: ImageField
  cid: string
}

export function imageNotFound(cause?: unknown): XrpcError {
  return new XrpcError(404, 'NotFound', 'Image not found', { cause })
}

/**
 * Cleans, on first use, the blobs that were not cleaned as uploads: another host's, another
 * writer's, and those from before uploads were cleaned. The originals stay as they are.
 */
export class Copies {
  readonly #parts: CopyParts
  /** By PDS. A slot is held until the copy is stored, so this bounds the memory too. */
  readonly #slots = new Slots({ inAll: 8, each: 4, waitingInAll: 512, waitMs: 20_000 })
  readonly #inFlight = new Map<string, Promise<ImageFile>>()
  readonly #failures = boundedMap<string, { error: XrpcError; until: number }>(MAX_FAILURES)

  constructor(parts: CopyParts) {
    this.#parts = parts
  }

  get(wanted: Wanted): Promise<ImageFile> {
    const key = `${wanted.id} ${wanted.cid}`
    const failure = this.#failures.get(key)
    if (failure && Date.now() < failure.until) throw failure.error
    const copy =
      this.#inFlight.get(key) ??
      this.#readOrMake(wanted)
        .catch((cause) => this.#fail(key, answerTo(cause)))
        .finally(() => this.#inFlight.delete(key))
    this.#inFlight.set(key, copy)
    return copy
  }

  async #readOrMake({ id, did, remote, field, cid }: Wanted): Promise<ImageFile> {
    const { database, fetch, dids } = this.#parts
    const kept = await readClean(database.read, 'image_copies', id, cid)
    if (kept) return kept
    const pds = remote ? (await dids.resolve(did)).pds : undefined

    return this.#slots.run(pds ?? 'here', async () => {
      const original = pds
        ? await download(fetch, pds, did, cid)
        : (await readImages(database.read, id, [cid]))[0]?.bytes
      if (!original) throw imageNotFound()
      const copy = await cleanImage(field, original, 'readers')
      await database.write((db) => keepCopy(db, id, cid, copy))
      return copy
    })
  }

  #fail(key: string, error: unknown): never {
    const seconds = error instanceof XrpcError && REMEMBER_SECONDS[error.status]
    if (seconds) this.#failures.set(key, { error, until: Date.now() + seconds * 1000 })
    throw error
  }
}

function answerTo(cause: unknown): unknown {
  if (cause instanceof XrpcError && cause.status === 400) return imageNotFound(cause)
  if (!(cause instanceof FetchError || cause instanceof LookupError)) return cause
  if (cause.problem === 'invalid' || cause.problem === 'forbidden') return imageNotFound(cause)
  if (cause.problem === 'busy') return unavailable('overloaded', cause)
  return new XrpcError(502, 'UpstreamFailure', "The image's host did not send it; try again", {
    cause,
    headers: { 'retry-after': REMEMBER_SECONDS[502] as number },
  })
}
