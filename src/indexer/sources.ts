// The two stream protocols, read into one kind of event.

import { decode, decodeFirst, encode, fromBytes } from '@atcute/cbor'
import { isAtprotoDid } from '@atproto/did'
import { closedAs } from '../auth/identity/repo-status.js'
import { isTid } from '../communities/clock.js'
import { SUBSCRIPTION } from '../communities/mirror.js'
import { PROFILE } from '../communities/profile/profile.js'
import { type Fetch, FetchError } from '../lib/http/fetch.js'
import { xrpc } from '../lib/http/xrpc.js'
import { isObject, type JsonObject, parseJsonObject } from '../lib/json.js'
import type { IndexerSettings } from './context.js'

/** A place in a source's stream, and the time of the event there in epoch milliseconds. */
export interface Cursor {
  position: number
  time: number
}

export interface StoredRecord {
  cid: string
  /** In atproto's JSON form. */
  record: JsonObject
}

export interface Operation {
  collection: string
  rkey: string
  /** Undefined for a delete. */
  value: StoredRecord | undefined
}

type Event<Kind, Fields = unknown> = Cursor & { kind: Kind; did: string } & Fields

/** From a firehose. The CAR file in `blocks` should prove what is now at each of our `paths`. */
export type SignedCommit = Event<
  'commit',
  { rev: string; since: unknown; paths: string[]; blocks(): Uint8Array }
>
/** From Jetstream, and on its word: one of a commit's operations. */
export type TrustedCommit = Event<'operation', { rev: string; operation: Operation }>
/** `status` is undefined unless the event says that the account is closed. */
export type AccountEvent = Event<'account', { status: string | undefined }>
export type IdentityEvent = Event<'identity'>
export type SyncEvent = Event<'sync', { blocks?: Uint8Array }>
export type StreamEvent = SignedCommit | TrustedCommit | AccountEvent | IdentityEvent | SyncEvent

export type Message =
  | StreamEvent
  /** An event that only moves the cursor. */
  | (Cursor & { kind: 'other' | 'malformed' })
  /** The source's word on the connection, such as `OutdatedCursor`. */
  | { kind: 'notice'; name: string }

export interface Source {
  /** Where the source answers HTTP calls. Jetstream does not. */
  readonly origin?: string
  /** With no position, the stream starts at the present. */
  url(position?: number): string
  /** Whether the source is one PDS. Undefined if that cannot be told just now. */
  isPds(): Promise<boolean | undefined>
  /** A cursor from which nothing after this moment is missed. */
  present(): Cursor
  /** The author of a commit that has none of our records, found without decoding the frame. */
  otherCommitBy(frame: Buffer): string | undefined
  /** Throws if the frame has no position. */
  read(frame: Buffer): Message
  /** A source that cannot resume at a cursor may say nothing, and start elsewhere. */
  hasSkipped(asked: Cursor, first: Cursor): boolean
}

export function sourceOf(network: IndexerSettings['network'], fetch: Fetch): Source {
  const { firehoseUrl, jetstreamUrl = '' } = network
  return firehoseUrl ? firehose(firehoseUrl, fetch) : jetstream(jetstreamUrl)
}

/** The source numbers its events anew. A replay would be older than the cursor in time too. */
function wasReset(asked: Cursor, first: Cursor): boolean {
  return first.position < asked.position && first.time > asked.time
}

const COMMIT_HEADER = encode({ op: 1, t: '#commit' })
const COLLECTION_PREFIX = Buffer.from('social.coves.community.')
const REPO_KEY = Buffer.from(encode('repo'))
// The sync specification's limits.
const MAX_FRAME_BYTES = 5_000_000
const MAX_OPERATIONS = 200
const DESCRIBE = { timeoutMs: 2000, retryMs: 2000 }

/** `com.atproto.sync.subscribeRepos`, at a relay or a PDS. */
function firehose(url: string, fetch: Fetch): Source {
  const origin = httpOriginOf(url)
  let isPds: Promise<boolean | undefined> | undefined
  const askAgain = () => {
    isPds = undefined
  }
  return {
    origin,
    url: (position) =>
      `${url}/xrpc/com.atproto.sync.subscribeRepos${position === undefined ? '' : `?cursor=${position}`}`,
    isPds: () =>
      (isPds ??= describesPds(fetch, origin).catch(() => {
        setTimeout(askAgain, DESCRIBE.retryMs).unref()
        return undefined
      })),
    present: () => ({ position: 0, time: Date.now() }),
    otherCommitBy(frame) {
      // An operation's path is one string, so a commit without these bytes has none of our records.
      const isCommit = COMMIT_HEADER.every((byte, at) => frame[at] === byte)
      return isCommit && !frame.includes(COLLECTION_PREFIX) ? repoIn(frame) : undefined
    },
    read(frame) {
      if (frame.length > MAX_FRAME_BYTES) throw new RangeError('the frame is too large')
      const [header, rest] = decodeFirst(frame)
      const body: JsonObject = decode(rest)
      if (header.op === -1) return { kind: 'notice', name: String(body.error) }
      if (header.t === '#info') return { kind: 'notice', name: String(body.name) }
      return eventAt(body.seq, Date.parse(body.time as string), (cursor) =>
        firehoseEvent(header.t, body, cursor),
      )
    },
    // An event's time is its author's word, so only the numbers count. A hole costs needless reads.
    hasSkipped: (asked, first) => first.position > asked.position + 1 || wasReset(asked, first),
  }
}

/** Where a firehose's host answers XRPC calls. */
export function httpOriginOf(firehoseUrl: string): string {
  return firehoseUrl.replace(/^ws/, 'http')
}

/** Only a PDS describes itself as one. Throws if the server does not say either way. */
export async function describesPds(fetch: Fetch, origin: string): Promise<boolean> {
  try {
    const { timeoutMs } = DESCRIBE
    const answer = await xrpc(fetch, origin, 'com.atproto.server.describeServer', { timeoutMs })
    return Array.isArray(answer.availableUserDomains)
  } catch (error) {
    if (error instanceof FetchError && error.isFinal) return false
    throw error
  }
}

/**
 * Finds the `repo` field by its bytes. An author can put those bytes in a record key, and so have that
 * commit passed over. Their next commit then shows the gap, which queues a resync.
 */
function repoIn(frame: Buffer): string | undefined {
  const key = frame.indexOf(REPO_KEY)
  const at = key + REPO_KEY.length
  // CBOR's head for a text of 24 to 255 bytes, which the next byte counts.
  if (key < 0 || frame[at] !== 0x78) return undefined
  return frame.toString('latin1', at + 2, at + 2 + (frame[at + 1] ?? 0))
}

function firehoseEvent(type: unknown, body: JsonObject, cursor: Cursor): Message {
  const event = () => ({ did: accountDid(type === '#commit' ? body.repo : body.did), ...cursor })
  const blocks = () => fromBytes(body.blocks as { $bytes: string })
  if (type === '#identity') return { kind: 'identity', ...event() }
  if (type === '#account') return { kind: 'account', ...event(), status: closedAs(body) }
  if (type === '#sync') return { kind: 'sync', ...event(), blocks: blocks() }
  if (type !== '#commit') return { kind: 'other', ...cursor }

  const { rev, since, ops } = body
  const paths = (ops as unknown[]).flatMap((operation) => {
    const path = isObject(operation) ? String(operation.path) : ''
    const [collection, rkey, extra] = path.split('/')
    return extra === undefined && isOurs(collection, rkey) ? [path] : []
  })
  if (!isTid(rev) || paths.length > MAX_OPERATIONS) throw new TypeError('not a valid commit')
  return { kind: 'commit', ...event(), rev, since, paths, blocks }
}

const JETSTREAM_V2 = 'network.bsky.jetstream.subscribeEvents'
/** Jetstream reads a cursor from here up as a time in microseconds, and below as its own `seq`. */
const FIRST_TIME_CURSOR = 1e15
/** Allows for the difference between Jetstream's clock and ours. */
const CLOCK_SKEW_MS = 5000
const MAX_QUIET_MS = 60_000
/** Each is set here, or would hold back events or change their form. */
const DROPPED_PARAMS = [
  ...['cursor', 'wantedCollections', 'collections', 'kinds', 'maxMessageSizeBytes'],
  ...['compress', 'zstdDictionary', 'requireHello'],
]

/** Jetstream's `/subscribe`, or the `subscribeEvents` of its second version. */
function jetstream(address: string): Source {
  const base = new URL(address)
  const filter = base.pathname.endsWith(JETSTREAM_V2) ? 'collections' : 'wantedCollections'
  for (const name of DROPPED_PARAMS) base.searchParams.delete(name)
  for (const collection of [PROFILE, SUBSCRIPTION]) base.searchParams.append(filter, collection)
  return {
    url(position) {
      if (position === undefined) return base.href
      // Two events may share a microsecond.
      return `${base.href}&cursor=${position >= FIRST_TIME_CURSOR ? position - 1 : position}`
    },
    isPds: async () => false,
    present: () => ({ position: (Date.now() - CLOCK_SKEW_MS) * 1000, time: Date.now() }),
    otherCommitBy: () => undefined,
    read(frame) {
      const { error, payload, ...body } = JSON.parse(frame.toString())
      if (typeof error === 'string') return { kind: 'notice', name: error }
      if (!payload) {
        return eventAt(body.cursor ?? body.time_us, Math.floor(body.time_us / 1000), (cursor) =>
          jetstreamEvent(body, cursor),
        )
      }
      const kind = String(payload.$type).replace(`${JETSTREAM_V2}#`, '')
      if (kind === 'info') return { kind: 'notice', name: String(payload.name) }
      return eventAt(payload.seq, Date.parse(payload.time), (cursor) =>
        jetstreamEvent({ ...payload, kind, commit: payload }, cursor),
      )
    },
    // The filter leaves holes in the numbers, but passes the whole network's identity events.
    hasSkipped: (asked, first) =>
      first.time > asked.time + MAX_QUIET_MS ||
      (asked.position < FIRST_TIME_CURSOR && wasReset(asked, first)),
  }
}

function jetstreamEvent({ kind, did, account, commit }: JsonObject, cursor: Cursor): Message {
  const event = { did: accountDid(did), ...cursor }
  if (kind === 'identity' || kind === 'sync') return { kind, ...event }
  if (kind === 'account') return { kind, ...event, status: closedAs(account as JsonObject) }
  if (kind !== 'commit') return { kind: 'other', ...cursor }

  const { rev, operation: action, collection, rkey, cid, record } = commit as JsonObject
  if (!isOurs(collection, rkey)) return { kind: 'other', ...cursor }
  const isWrite = (action === 'create' || action === 'update') && isCid(cid)
  if (!isTid(rev) || !(isWrite || action === 'delete')) throw new TypeError('not a valid commit')
  const value = isWrite ? { cid, record: recordFrom(() => record) } : undefined
  const operation = { collection: String(collection), rkey: String(rkey), value }
  return { kind: 'operation', ...event, rev, operation }
}

function eventAt(position: unknown, time: number, read: (cursor: Cursor) => Message): Message {
  if (!Number.isSafeInteger(position)) throw new TypeError('the frame has no position')
  const cursor = { position: position as number, time: time || Date.now() }
  try {
    return read(cursor)
  } catch {
    return { kind: 'malformed', ...cursor }
  }
}

function accountDid(value: unknown): string {
  if (!isAccountDid(value)) throw new TypeError('the event has no DID')
  return value
}

export function isAccountDid(value: unknown): value is string {
  return typeof value === 'string' && value.length <= 300 && isAtprotoDid(value)
}

export function isOurs(collection: unknown, rkey: unknown): boolean {
  if (collection === PROFILE) return rkey === 'self'
  return collection === SUBSCRIPTION && typeof rkey === 'string' && /^[\w.:~-]{1,512}$/.test(rkey)
}

export function isCid(value: unknown): value is string {
  return typeof value === 'string' && /^b[2-7a-z]{8,120}$/.test(value)
}

/** A record that cannot be decoded, or nests too deep, becomes an empty one, which is skipped. */
export function recordFrom(decode: () => unknown): JsonObject {
  try {
    return parseJsonObject(JSON.stringify(decode()))
  } catch {
    return {}
  }
}
