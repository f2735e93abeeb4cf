// What the two stream protocols have in common: one kind of event, and one interface to a source.
import { hash } from 'node:crypto'
import { isAtprotoDid } from '@atproto/did'
import { SUBSCRIPTION } from '../../communities/mirror.js'
import { PROFILE } from '../../communities/profile/profile.js'
import { type JsonObject, parseJsonObject } from '../../lib/json.js'

/** A place in a source's stream, and the time of the event there in epoch milliseconds. */
export interface Cursor {
  position: number
  time: number
}

/** A record as a repository holds it. */
export interface StoredRecord {
  cid: string
  /** The record in atproto's JSON form. */
  record: JsonObject
}

/** The write or deletion of one record. */
export interface Operation {
  collection: string
  rkey: string
  /** Undefined for a deletion. */
  value: StoredRecord | undefined
}

type Event<Kind, Fields = unknown> = Cursor & { kind: Kind; did: string } & Fields

/** A commit from a firehose. Its blocks are a CAR file that should prove what is at each path. */
export type SignedCommit = Event<
  'commit',
  { rev: string; since: unknown; paths: string[]; getBlocks(): Uint8Array }
>
/** One operation of a commit, from Jetstream, which sends no proof. */
export type TrustedCommit = Event<'operation', { rev: string; operation: Operation }>
/** A change of an account's status. `status` is undefined if the account is active. */
export type AccountEvent = Event<'account', { status: string | undefined }>
/** A hint that an account's DID document or handle has changed. */
export type IdentityEvent = Event<'identity'>
/** A notice that a repository has changed in a way that no commit describes. */
export type SyncEvent = Event<'sync', { blocks?: Uint8Array }>
/** Any event about an account. */
export type StreamEvent = SignedCommit | TrustedCommit | AccountEvent | IdentityEvent | SyncEvent

/** What one frame of a stream holds. */
export type Message =
  | StreamEvent
  /** An event that only moves the cursor. */
  | (Cursor & { kind: 'other' | 'malformed' })
  /** A message about the connection itself, such as `OutdatedCursor`. */
  | { kind: 'notice'; name: string }

/** A firehose or a Jetstream. */
export interface Source {
  /** The names under which this source's cursor may be stored. New cursors get the first. */
  readonly ids: [string, ...string[]]
  /** Where the source answers HTTP calls. Jetstream answers none. */
  readonly origin?: string
  /** Lists the URLs to connect to, the preferred one first. With no cursor they start live. */
  listUrls(cursor?: Cursor): string[]
  /** Whether the source is a single PDS. Undefined if that cannot be told at present. */
  isPds(): Promise<boolean | undefined>
  /** Returns a cursor from which no event after this moment is missed. */
  getPresentCursor(): Cursor
  /** If the frame is a commit with none of our records, returns its author without decoding it. */
  findUnrelatedAuthor(frame: Buffer): string | undefined
  /** Returns undefined if the frame is not of this protocol, or has no position. */
  decodeFrame(frame: Buffer): Message | undefined
  /** Whether a connection's first event shows that the source did not resume where it was asked. */
  hasSkipped(asked: Cursor, first: Cursor): boolean
}

/** Hashes a source's URL for storage, because the URL may contain a secret. */
export function toSourceId(url: string): string {
  return hash('sha256', url, 'base64url')
}

/**
 * Whether the source has restarted its numbering: the event has a lower position but a later time.
 */
export function wasRenumbered(asked: Cursor, first: Cursor): boolean {
  return first.position < asked.position && first.time > asked.time
}

/**
 * Returns what `decode` makes of untrusted bytes, or undefined if it throws. The CBOR, CAR and JSON
 * decoders throw many classes of error on bad input, so `decode` must do nothing but decode.
 */
export function tryToDecode<T>(decode: () => T): T | undefined {
  try {
    return decode()
  } catch {
    return undefined
  }
}

/** Builds the message at a position. If `decode` throws, the message still moves the cursor. */
export function decodeEvent(
  position: unknown,
  time: number,
  decode: (cursor: Cursor) => Message,
): Message | undefined {
  if (!Number.isSafeInteger(position)) return undefined
  const cursor = { position: position as number, time: time || Date.now() }
  return tryToDecode(() => decode(cursor)) ?? { kind: 'malformed', ...cursor }
}

/**
 * Returns the record as JSON. One that is undecodable or too deep becomes empty, and is skipped.
 */
export function decodeRecord(decode: () => unknown): JsonObject {
  return tryToDecode(() => parseJsonObject(JSON.stringify(decode()))) ?? {}
}

/** Returns the value if it is an account's DID, and throws otherwise. */
export function requireAccountDid(value: unknown): string {
  if (!isAccountDid(value)) throw new TypeError('the event has no DID')
  return value
}

/** Whether the value is a did:plc or a did:web that an atproto account can have. */
export function isAccountDid(value: unknown): value is string {
  return typeof value === 'string' && value.length <= 300 && isAtprotoDid(value)
}

/** Whether a record at this collection and key is a community's profile or a subscription. */
export function isIndexedPath(collection: unknown, rkey: unknown): boolean {
  if (collection === PROFILE) return rkey === 'self'
  return collection === SUBSCRIPTION && typeof rkey === 'string' && /^[\w.:~-]{1,512}$/.test(rkey)
}

/** Whether the value has the form of a CID in base32. */
export function isCid(value: unknown): value is string {
  return typeof value === 'string' && /^b[2-7a-z]{8,120}$/.test(value)
}
