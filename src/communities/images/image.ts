import { invalidRequest } from '../../lib/errors.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { blobCid } from '../cid.js'
import { clean } from './clean.js'
import { ImageError } from './strip.js'

export const IMAGE_FIELDS = ['avatar', 'banner'] as const
export type ImageField = (typeof IMAGE_FIELDS)[number]

/** The largest file that is read, whoever sends it. */
export const MAX_FILE_BYTES = 6 * 1024 * 1024
/** For getBlob. A PDS may redirect to where it keeps its blobs. */
export const BLOB_DOWNLOAD = {
  headers: { accept: '*/*' },
  maxBytes: MAX_FILE_BYTES,
  timeoutMs: 10_000,
  maxRedirects: 3,
}
const MAX_CLEAN_BYTES: Record<ImageField, number> = { avatar: 1_000_000, banner: 2_000_000 }

const DATA_URL = /^\s{0,8}data:[^,]{0,200};base64,/i

/** One image at a time for writers and one for readers, so that neither waits for the other. */
const decoders = new KeyedQueue({ maxWaitingPerKey: 64, maxWaitMs: 30_000 })

export interface ImageFile {
  mimeType: string
  bytes: Uint8Array
}

/** A blob: `cid` is the CID of `bytes`. */
export interface Image extends ImageFile {
  cid: string
  /** Set if this server cleaned it. Any other is cleaned before it is served. */
  clean?: true
}

/** How a record points at an image, in atproto's JSON form. */
export interface BlobRef {
  $type: 'blob'
  ref: { $link: string }
  mimeType: string
  size: number
}

export function blobRefOf({ cid, mimeType, bytes }: Image): BlobRef {
  return { $type: 'blob', ref: { $link: cid }, mimeType, size: bytes.length }
}

/** Cleans an upload, which is base64 or a `data:` URL. Its bytes decide its type. */
export async function decodeImage(field: ImageField, base64: string): Promise<Image> {
  const text = base64.slice(DATA_URL.exec(base64)?.[0].length)
  let file = Buffer.from(text, 'base64')
  // Node's decoder skips what is not base64. Only blanks may be: the base64 command wraps lines.
  const hasSkipped = file.length !== Buffer.byteLength(text, 'base64')
  if (hasSkipped && /[^\w+/=\r\n\t -]/.test(text)) {
    if (/[^\w+/=\s-]/.test(text)) {
      throw invalidRequest(`${field}Blob must be base64, or a data: URL that holds base64`)
    }
    // It misreads the blanks beyond ASCII.
    file = Buffer.from(text.replace(/\s+/g, ''), 'base64')
  }
  const { mimeType, bytes } = await cleanImage(field, file, 'writers')
  return { cid: blobCid(bytes), mimeType, bytes, clean: true }
}

/** Passes a blob that another writer's record names, unchanged, if it can be served. */
export async function checkImage(
  field: ImageField,
  bytes: Uint8Array,
  mimeType: string,
): Promise<Image> {
  await cleanImage(field, bytes, 'writers')
  return { cid: blobCid(bytes), mimeType, bytes }
}

/** Throws a 400 that names the field if the file is no usable image. */
export async function cleanImage(
  field: ImageField,
  { buffer, byteOffset, length }: Uint8Array,
  askedBy: 'writers' | 'readers',
): Promise<ImageFile> {
  if (length > MAX_FILE_BYTES) {
    throw invalidRequest(`${field}Blob must not be larger than 6 MiB (${MAX_FILE_BYTES} bytes)`)
  }
  const file = Buffer.from(buffer, byteOffset, length)
  try {
    return await decoders.run(askedBy, () => clean(file, MAX_CLEAN_BYTES[field]))
  } catch (error) {
    throw error instanceof ImageError ? invalidRequest(`${field}Blob ${error.message}`) : error
  }
}
