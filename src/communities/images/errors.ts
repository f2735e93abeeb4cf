/**
 * An error that says why a file cannot be used as an image. Its message has no subject ("must be
 * base64"), because the input field's name is put in front of it ("avatarBlob must be base64"). The
 * message never quotes the file's contents.
 */
export class ImageError extends Error {}

/** Creates the error for a file that starts like an image, but is too damaged to decode. */
export function createDamagedImageError(cause?: unknown): ImageError {
  return new ImageError('does not decode: it is damaged or cut short', { cause })
}
