// The types and size limits of images, and the functions that validate an incoming image and
// remove its metadata.
import { createInvalidRequestError } from '../../request-errors.js'
import { computeBlobCid } from '../cid.js'
import { decodeLenientBase64OrDataUrl } from './base64.js'
import { type DecoderQueue, runImageJobInDecoderProcess } from './decoder-process.js'
import { ImageError } from './errors.js'

/** The fields of a profile that hold an image. */
export const IMAGE_FIELDS = ['avatar', 'banner'] as const
export type ImageField = (typeof IMAGE_FIELDS)[number]

/** The size limit, in bytes, for an image file that is uploaded or is downloaded from a PDS. */
export const MAX_FILE_BYTES = 6 * 1024 * 1024
/**
 * The options for downloading an image with `com.atproto.sync.getBlob`. Redirects are allowed,
 * because a PDS may redirect to the storage service that holds its blobs.
 */
export const BLOB_DOWNLOAD = {
  headers: { accept: '*/*' },
  maxBytes: MAX_FILE_BYTES,
  timeoutMs: 10_000,
  maxRedirects: 3,
}
/**
 * The largest avatar and banner that are stored and served, in bytes. A larger upload is scaled
 * down until it fits.
 */
const MAX_CLEAN_BYTES: Record<ImageField, number> = { avatar: 1_000_000, banner: 2_000_000 }

export interface ImageFile {
  mimeType: string
  bytes: Uint8Array
}

/** An image as a repository stores it: `cid` is the CID of `bytes`. */
export interface Image extends ImageFile {
  cid: string
  /**
   * True if this server has removed the image's metadata, such as EXIF. Otherwise the server never
   * serves the image as it is, but makes a copy without metadata and serves that.
   */
  clean?: true
}

/** How a record points at an image, in atproto's JSON form. */
export interface BlobRef {
  $type: 'blob'
  ref: { $link: string }
  mimeType: string
  size: number
}

/** Builds the value by which a record points at this image. */
export function toBlobRef({ cid, mimeType, bytes }: Image): BlobRef {
  return { $type: 'blob', ref: { $link: cid }, mimeType, size: bytes.length }
}

/**
 * Decodes an uploaded avatar or banner, given in base64 or as a `data:` URL. It removes the image's
 * metadata, and shrinks the image if it exceeds the size limit. Throws a 400 if the upload is not a
 * usable image.
 */
export async function decodeAndSanitizeImageUpload(
  field: ImageField,
  base64: string,
): Promise<Image> {
  try {
    const { mimeType, bytes } = await sanitizeImageInDecoderProcess(
      field,
      decodeLenientBase64OrDataUrl(base64),
      'uploads',
    )
    return { cid: computeBlobCid(bytes), mimeType, bytes, clean: true }
  } catch (error) {
    throw convertImageErrorToBadRequest(field, error)
  }
}

/**
 * Checks that a blob is a usable image, and throws a 400 if it is not. This is for blobs that
 * another application wrote to a community's profile. The bytes are returned unchanged, because the
 * profile refers to them by their CID.
 */
export async function validateImageAndComputeCid(
  field: ImageField,
  bytes: Uint8Array,
  mimeType: string,
): Promise<Image> {
  try {
    await sanitizeImageInDecoderProcess(field, bytes, 'uploads')
    return { cid: computeBlobCid(bytes), mimeType, bytes }
  } catch (error) {
    throw convertImageErrorToBadRequest(field, error)
  }
}

/**
 * Removes an image file's metadata, and shrinks the image if it exceeds the size limit for an
 * avatar or a banner. Throws an `ImageError` if the file is not a usable image.
 */
export async function sanitizeImageInDecoderProcess(
  field: ImageField,
  file: Uint8Array,
  queue: DecoderQueue,
): Promise<ImageFile> {
  if (file.length > MAX_FILE_BYTES) {
    throw new ImageError(`must not be larger than 6 MiB (${MAX_FILE_BYTES} bytes)`)
  }
  return runImageJobInDecoderProcess(queue, {
    task: 'clean',
    file,
    maxBytes: MAX_CLEAN_BYTES[field],
  })
}

/** Turns an `ImageError` into a 400 that names the input field. Any other error stays as it is. */
function convertImageErrorToBadRequest(field: ImageField, error: unknown): unknown {
  return error instanceof ImageError
    ? createInvalidRequestError(`${field}Blob ${error.message}`)
    : error
}
