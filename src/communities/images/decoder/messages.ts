// The messages between the server and its image decoder process.

/**
 * The signals that ask a server to shut down. The child process that decodes images ignores them,
 * so that it can finish its work while the server shuts down.
 */
export const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP']

export type Job =
  { task: 'clean'; file: Uint8Array; maxBytes: number } | { task: 'thumbnail'; file: Uint8Array }

export interface EncodedImage {
  mimeType: string
  bytes: Buffer
}

export type Outcome =
  | { status: 'done'; image: EncodedImage }
  /** The file is not a usable image, and `message` says why. */
  | { status: 'refused'; message: string }
  | { status: 'sharp_missing' | 'failed'; error: unknown }

export type Request = Job & { id: number }
export type Response = Outcome & { id: number }
