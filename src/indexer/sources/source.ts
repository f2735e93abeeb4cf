// The indexer reads events from a firehose or from Jetstream, and calls either one a source. This
// file has the event types and the interface that the two have in common.
import { hash } from 'node:crypto'
import { isAtprotoDid } from '@atproto/did'
import { SUBSCRIPTION } from '../../communities/mirror.js'
import { PROFILE } from '../../communities/profile/profile.js'
import { type JsonObject, parseJsonObject } from '../../lib/json.js'

/** A position in the event stream, and the time of the event there in epoch milliseconds. */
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
  /** The record that was written, or undefined if the operation is a deletion. */
  value: StoredRecord | undefined
}

type Event<Kind, Fields = unknown> = Cursor & { kind: Kind; did: string } & Fields

/**
 * A commit from a firehose, not yet verified. `paths` lists the changed records that are to be
 * indexed. `getBlocks` returns a CAR file with the signed commit and the proof of those changes.
 */
export type SignedCommit = Event<
  'commit',
  { rev: string; since: unknown; paths: string[]; getBlocks(): Uint8Array }
>
/**
 * One record's write or deletion, as Jetstream reports it. Jetstream sends no signature, so the
 * event has to be taken on trust.
 */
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
  /** An event that is irrelevant or malformed. Only its position in the stream is used. */
  | (Cursor & { kind: 'other' | 'malformed' })
  /** A message about the connection itself, such as `OutdatedCursor`. */
  | { kind: 'notice'; name: string }

/** The server whose event stream the indexer reads: a firehose or a Jetstream. */
export interface Source {
  /**
   * The IDs that identify this stream in the database. A saved cursor is used only if it was saved
   * with one of these IDs. New cursors are saved with the first.
   */
  readonly ids: [string, ...string[]]
  /** The origin at which the stream's server answers XRPC calls. Undefined for a Jetstream. */
  readonly origin?: string
  /**
   * Lists the WebSocket URLs to try, the preferred one first. Without a cursor, the URLs ask only
   * for events from now on.
   */
  buildCandidateStreamUrls(cursor?: Cursor): string[]
  /** Whether the stream's server is a PDS. Undefined if that cannot be found out at present. */
  isPds(): Promise<boolean | undefined>
  /** Returns a cursor for the present moment. Resuming from it misses no later event. */
  createCursorForCurrentTime(): Cursor
  /**
   * Returns the author's DID if the frame is a commit that touches no community profile or
   * subscription. This is a quick test that does not decode the frame.
   */
  findAuthorOfIrrelevantCommit(frame: Buffer): string | undefined
  /**
   * Decodes one WebSocket message. Returns undefined if the message is not in this stream's format,
   * or is an event with no sequence number.
   */
  decodeFrame(frame: Buffer): Message | undefined
  /**
   * Whether events were missed on reconnecting. The `asked` parameter is the cursor that was sent
   * to the server. The `first` parameter is the position of the first event that the server then
   * sent.
   */
  wereEventsMissedOnResume(asked: Cursor, first: Cursor): boolean
}

/**
 * Returns the ID under which a stream's cursor is saved. The ID is a hash of the stream's URL,
 * because the URL itself may contain a secret.
 */
export function hashStreamUrl(url: string): string {
  return hash('sha256', url, 'base64url')
}

/**
 * Whether the stream's server has restarted its sequence numbers. That shows when the first event
 * of a connection has a lower number than the cursor that was asked for, but a later time.
 */
export function wasStreamSequenceReset(asked: Cursor, first: Cursor): boolean {
  return first.position < asked.position && first.time > asked.time
}

/**
 * Returns the result of `decode`, or undefined if it throws. Every error is swallowed, because the
 * CBOR, CAR and JSON decoders throw many classes of error on bad input. So `decode` should only
 * decode, or a bug in it would be hidden.
 */
export function tryToDecode<T>(decode: () => T): T | undefined {
  try {
    return decode()
  } catch {
    return undefined
  }
}

/**
 * Calls `decode` with the cursor of a stream event, and returns the result. If `decode` throws,
 * returns a `malformed` message that still has the cursor, so that reading can move past the event.
 * Returns undefined if `position` is not an integer.
 */
export function decodeEventOrMarkMalformed(
  position: unknown,
  time: number,
  decode: (cursor: Cursor) => Message,
): Message | undefined {
  if (!Number.isSafeInteger(position)) return undefined
  const cursor = { position: position as number, time: time || Date.now() }
  return tryToDecode(() => decode(cursor)) ?? { kind: 'malformed', ...cursor }
}

/**
 * Returns the record that `decode` produces, as plain JSON. If the record cannot be decoded or is
 * nested too deeply, returns an empty object, which later fails validation and is not indexed.
 */
export function decodeJsonObjectOrEmpty(decode: () => unknown): JsonObject {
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
export function isProfileOrSubscriptionPath(collection: unknown, rkey: unknown): boolean {
  if (collection === PROFILE) return rkey === 'self'
  return collection === SUBSCRIPTION && typeof rkey === 'string' && /^[\w.:~-]{1,512}$/.test(rkey)
}

/** Whether the value has the form of a CID in base32. */
export function looksLikeBase32Cid(value: unknown): value is string {
  return typeof value === 'string' && /^b[2-7a-z]{8,120}$/.test(value)
}
