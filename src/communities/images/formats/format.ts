/** Bounds the work on a file that is made of millions of empty parts. */
const MAX_PARTS = 50_000

/** Its message completes a sentence such as "The image …" and quotes none of the input. */
export class ImageError extends Error {}

/** A file with only the parts that a decoder needs. Its pixels are untouched. */
export interface Stripped {
  /** As a PDS names it, which refuses a record that says otherwise. */
  mimeType: string
  bytes: Buffer
  /** For the animated PNG, whose frames sharp does not count. */
  frames?: number
}

export function damaged(cause?: unknown): ImageError {
  return new ImageError('does not decode: it is damaged or cut short', { cause })
}

/** Hands out a file's parts, one after the other. */
export class Parts {
  readonly #file: Buffer
  #count = 0
  at = 0

  constructor(file: Buffer) {
    this.#file = file
  }

  take(length: number): Buffer {
    if (length < 1 || this.at + length > this.#file.length || ++this.#count > MAX_PARTS) {
      throw damaged()
    }
    this.at += length
    return this.#file.subarray(this.at - length, this.at)
  }
}
