// Jetstream: a relay's stream as filtered JSON, at its v2 endpoint or its legacy one.
import { readInactiveStatus } from '../../auth/identity/repo-status.js'
import { isTid } from '../../communities/clock.js'
import { SUBSCRIPTION } from '../../communities/mirror.js'
import { PROFILE } from '../../communities/profile/profile.js'
import type { JsonObject } from '../../lib/json.js'
import {
  type Cursor,
  decodeEvent,
  decodeRecord,
  isCid,
  isIndexedPath,
  type Message,
  requireAccountDid,
  type Source,
  toSourceId,
  tryToDecode,
  wasRenumbered,
} from './source.js'

/** The NSID of the stream in Jetstream's second version. */
export const JETSTREAM_V2 = 'network.bsky.jetstream.subscribeEvents'
const V2_PATH = `/xrpc/${JETSTREAM_V2}`
const LEGACY_PATH = '/subscribe'
/**
 * Jetstream reads a cursor from here up as a time in microseconds, and a lower one as its `seq`.
 */
const FIRST_TIME_CURSOR = 1e15
/** A cursor that is made from a time starts this much earlier, in case two clocks differ. */
const CLOCK_SKEW_MS = 5000
/** Jetstream passes on the whole network's identity events, so it is never quiet for this long. */
const MAX_QUIET_MS = 60_000
/** Each of these parameters is set here, or would withhold events or change their form. */
const DROPPED_PARAMS = [
  'cursor',
  'wantedCollections',
  'collections',
  'kinds',
  'maxMessageSizeBytes',
  'compress',
  'zstdDictionary',
  'requireHello',
]

/**
 * Creates the source for a Jetstream. A bare origin means v2's endpoint, or else the legacy one.
 */
export function createJetstream(address: string): Source {
  const { pathname } = new URL(address)
  const isBareOrigin = pathname === '/'
  const v2Url = buildUrl(address, V2_PATH)
  const legacyUrl = buildUrl(address, LEGACY_PATH)
  const givenUrl = buildUrl(address, pathname)
  // One server's two endpoints share their cursors, so a change between them loses nothing.
  const isStandardPath = isBareOrigin || givenUrl === v2Url || givenUrl === legacyUrl

  return {
    ids: isStandardPath ? [toSourceId(legacyUrl), toSourceId(v2Url)] : [toSourceId(givenUrl)],
    listUrls(cursor) {
      if (!isBareOrigin) return [addCursor(givenUrl, cursor)]
      // A server that has no v2 endpoint understands only a time as a cursor.
      const isSeq = cursor !== undefined && cursor.position < FIRST_TIME_CURSOR
      const timeCursor = isSeq ? toTimeCursor(cursor.time) : cursor
      return [addCursor(v2Url, cursor), addCursor(legacyUrl, timeCursor)]
    },
    isPds: async () => false,
    getPresentCursor: () => toTimeCursor(Date.now()),
    findUnrelatedAuthor: () => undefined,
    decodeFrame: (frame) => tryToDecode(() => decodeJson(JSON.parse(frame.toString()))),
    // The filter leaves holes in the numbers, so a skip shows only as a jump in time.
    hasSkipped: (asked, first) =>
      first.time > asked.time + MAX_QUIET_MS ||
      (asked.position < FIRST_TIME_CURSOR && wasRenumbered(asked, first)),
  }
}

/**
 * Builds the URL of an endpoint, with the filter for our collections as that endpoint spells it.
 */
function buildUrl(address: string, path: string): string {
  const url = new URL(address)
  url.pathname = path
  const filter = path.endsWith(JETSTREAM_V2) ? 'collections' : 'wantedCollections'
  for (const name of DROPPED_PARAMS) url.searchParams.delete(name)
  for (const collection of [PROFILE, SUBSCRIPTION]) url.searchParams.append(filter, collection)
  return url.href
}

function addCursor(url: string, cursor: Cursor | undefined): string {
  if (!cursor) return url
  // Two events may share a microsecond, so a time cursor resumes one microsecond early.
  const isTime = cursor.position >= FIRST_TIME_CURSOR
  return `${url}&cursor=${isTime ? cursor.position - 1 : cursor.position}`
}

function toTimeCursor(time: number): Cursor {
  return { position: (time - CLOCK_SKEW_MS) * 1000, time }
}

/** Converts a frame of either endpoint. Only v2's frames wrap the event in a `payload`. */
function decodeJson(frame: JsonObject): Message | undefined {
  if (typeof frame.error === 'string') return { kind: 'notice', name: frame.error }
  if (!frame.payload) {
    const time = Math.floor(Number(frame.time_us) / 1000)
    return decodeEvent(frame.cursor ?? frame.time_us, time, (cursor) => toMessage(frame, cursor))
  }
  const payload = frame.payload as JsonObject
  const kind = String(payload.$type).replace(`${JETSTREAM_V2}#`, '')
  if (kind === 'info') return { kind: 'notice', name: String(payload.name) }
  const event = { ...payload, kind, commit: payload }
  const time = Date.parse(payload.time as string)
  return decodeEvent(payload.seq, time, (cursor) => toMessage(event, cursor))
}

/** Converts an event in the legacy endpoint's form. Throws if it is malformed. */
function toMessage({ kind, did, account, commit }: JsonObject, cursor: Cursor): Message {
  const event = { did: requireAccountDid(did), ...cursor }
  if (kind === 'identity' || kind === 'sync') return { kind, ...event }
  if (kind === 'account')
    return { kind, ...event, status: readInactiveStatus(account as JsonObject) }
  if (kind !== 'commit') return { kind: 'other', ...cursor }

  const { rev, operation: action, collection, rkey, cid, record } = commit as JsonObject
  if (!isIndexedPath(collection, rkey)) return { kind: 'other', ...cursor }
  const isWrite = (action === 'create' || action === 'update') && isCid(cid)
  if (!isTid(rev) || !(isWrite || action === 'delete')) throw new TypeError('not a valid commit')
  const value = isWrite ? { cid, record: decodeRecord(() => record) } : undefined
  const operation = { collection: String(collection), rkey: String(rkey), value }
  return { kind: 'operation', ...event, rev, operation }
}
