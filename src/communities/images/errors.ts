/**
 * Says why a file cannot be used as an image. The message completes a sentence that starts with the
 * field's name, such as "avatarBlob …", and never quotes the file.
 */
export class ImageError extends Error {}

/** Creates the error for a file that has an image's signature, but no usable picture. */
export function createDamagedError(cause?: unknown): ImageError {
  return new ImageError('does not decode: it is damaged or cut short', { cause })
}
