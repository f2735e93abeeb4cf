import type { Mark, StreamEvent } from '../events.js'

export type Message =
  | StreamEvent
  /** An event that only moves the position on. */
  | (Mark & { kind: 'other' | 'malformed' })
  /** The source's word on the connection, such as `OutdatedCursor`. */
  | { kind: 'notice'; name: string }

/** One of the two stream protocols, at one address. */
export interface Source {
  /** Where the source answers HTTP calls. Jetstream does not. */
  readonly origin?: string
  /** With no position, the stream starts at the present. */
  url(position?: number): string
  /** A position from which nothing after this moment is missed. */
  present(): Mark
  /** False if the frame can be passed over without being decoded. */
  mayConcernUs(frame: Buffer): boolean
  /** Throws if the frame has no position. */
  read(frame: Buffer): Message
}
