// The messages between the server and its image decoder process.

/** The signals that ask a server to stop. The decoder ignores them as soon as its code runs. */
export const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP']

export type Job =
  { task: 'clean'; file: Uint8Array; maxBytes: number } | { task: 'thumbnail'; file: Uint8Array }

export interface EncodedImage {
  mimeType: string
  bytes: Buffer
}

export type Outcome =
  | { status: 'done'; image: EncodedImage }
  /** The file is no usable image. `message` is that of an `ImageError`. */
  | { status: 'refused'; message: string }
  | { status: 'sharp_missing' | 'failed'; error: unknown }

export type Request = Job & { id: number }
export type Response = Outcome & { id: number }
