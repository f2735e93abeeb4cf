import { blobCid } from '../../encoding/cid.js'
import { invalidRequest } from '../../errors.js'

const MIB = 1024 * 1024

export const IMAGE_FIELDS = ['avatar', 'banner'] as const
export type ImageField = (typeof IMAGE_FIELDS)[number]

export const MAX_IMAGE_BYTES: Record<ImageField, number> = { avatar: MIB, banner: 2 * MIB }

export interface Image {
  cid: string
  mimeType: string
  bytes: Uint8Array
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

export function decodeImage(field: ImageField, base64: string, mimeType?: string): Promise<Image> {
  if (!mimeType) throw invalidRequest(`${field}MimeType is required with ${field}Blob`)
  // The base64 command wraps its lines. Node's decoder would skip any other junk as well.
  const text = base64.replace(/\s+/g, '').replace(/==?$/, '')
  if (/[^\w+/-]/.test(text) || text.length % 4 === 1) {
    throw invalidRequest(`${field}Blob must be base64`)
  }
  return checkImage(field, Buffer.from(text, 'base64'), mimeType)
}

export async function checkImage(
  field: ImageField,
  bytes: Uint8Array,
  mimeType: string,
): Promise<Image> {
  const limit = MAX_IMAGE_BYTES[field]
  if (bytes.length > limit) {
    throw invalidRequest(`${field}Blob must not be larger than ${limit / MIB} MiB (${limit} bytes)`)
  }
  if (!(await isImageOfType(bytes, mimeType))) {
    throw invalidRequest(`${field}Blob must be an ${mimeType} image, as ${field}MimeType says`)
  }
  return { cid: blobCid(bytes), mimeType, bytes }
}

/** A PDS sniffs blobs with the same library, so the two agree on the type that goes in the record. */
async function isImageOfType(bytes: Uint8Array, mimeType: string): Promise<boolean> {
  const [{ fileTypeFromBuffer }, { imageDimensionsFromData }] = await Promise.all([
    import('file-type'),
    import('image-dimensions'),
  ])
  try {
    // A signature alone is not an image: its header must give a size too.
    const { width = 0, height = 0, type } = imageDimensionsFromData(new Uint8Array(bytes)) ?? {}
    if (`image/${type}` !== mimeType || width === 0 || height === 0) return false
    return (await fileTypeFromBuffer(bytes))?.mime === mimeType
  } catch {
    return false
  }
}
