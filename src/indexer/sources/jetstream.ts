// Jetstream is a service that passes on a relay's events as JSON, filtered by collection. This file
// supports both its v2 endpoint and its legacy `/subscribe` endpoint.
import { parseAccountInactiveReason } from '../../auth/identity/repo-status.js'
import { isTid } from '../../communities/clock.js'
import { SUBSCRIPTION } from '../../communities/mirror.js'
import { PROFILE } from '../../communities/profile/profile.js'
import type { JsonObject } from '../../lib/json.js'
import {
  type Cursor,
  decodeEventOrMarkMalformed,
  decodeJsonObjectOrEmpty,
  hashStreamUrl,
  isProfileOrSubscriptionPath,
  looksLikeBase32Cid,
  type Message,
  requireAccountDid,
  type Source,
  tryToDecode,
  wasStreamSequenceReset,
} from './source.js'

/** The XRPC method name of the event stream in version 2 of Jetstream. */
export const JETSTREAM_V2 = 'network.bsky.jetstream.subscribeEvents'
const V2_PATH = `/xrpc/${JETSTREAM_V2}`
const LEGACY_PATH = '/subscribe'
/**
 * The lowest cursor value that Jetstream treats as a time in microseconds. It treats any lower
 * value as a sequence number.
 */
const FIRST_TIME_CURSOR = 1e15
/**
 * The margin that is subtracted from a time before it is sent to Jetstream as a cursor, so that no
 * event is missed if our clock and Jetstream's differ.
 */
const CLOCK_SKEW_MS = 5000
/**
 * The longest plausible time between two Jetstream events. Jetstream sends the identity events of
 * the whole network, so a longer gap means that events were missed.
 */
const MAX_QUIET_MS = 60_000
/**
 * The query parameters that are removed from the operator's Jetstream URL. The indexer sets some of
 * them itself. The others would make Jetstream leave out events or change their format.
 */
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
 * Creates the object that builds the URLs and decodes the frames of the Jetstream at `address`. If
 * `address` has no path, the v2 endpoint is tried first, and the legacy endpoint second.
 */
export function createJetstreamSource(address: string): Source {
  const { pathname } = new URL(address)
  const isBareOrigin = pathname === '/'
  const v2Url = buildFilteredStreamUrl(address, V2_PATH)
  const legacyUrl = buildFilteredStreamUrl(address, LEGACY_PATH)
  const givenUrl = buildFilteredStreamUrl(address, pathname)
  // A Jetstream's v2 and legacy endpoints accept each other's cursors. So if the configured URL is
  // either endpoint, the source gets the IDs of both. A cursor that was saved under one ID is then
  // still used if the operator switches to the other endpoint.
  const isStandardPath = isBareOrigin || givenUrl === v2Url || givenUrl === legacyUrl

  return {
    ids: isStandardPath
      ? [hashStreamUrl(legacyUrl), hashStreamUrl(v2Url)]
      : [hashStreamUrl(givenUrl)],
    buildCandidateStreamUrls(cursor) {
      if (!isBareOrigin) return [addCursorToUrl(givenUrl, cursor)]
      // The legacy URL is used only if the server has no v2 endpoint. Such a server does not
      // understand sequence numbers, so that URL gets a time as its cursor.
      const isSeq = cursor !== undefined && cursor.position < FIRST_TIME_CURSOR
      const timeCursor = isSeq ? toTimeCursor(cursor.time) : cursor
      return [addCursorToUrl(v2Url, cursor), addCursorToUrl(legacyUrl, timeCursor)]
    },
    isPds: async () => false,
    createCursorForCurrentTime: () => toTimeCursor(Date.now()),
    findAuthorOfIrrelevantCommit: () => undefined,
    decodeFrame: (frame) => tryToDecode(() => decodeJetstreamFrame(JSON.parse(frame.toString()))),
    // Jetstream sends only the collections that we asked for, so gaps in the sequence numbers are
    // normal. Missed events show as a jump in time, or as a restart of the numbering.
    wereEventsMissedOnResume: (asked, first) =>
      first.time > asked.time + MAX_QUIET_MS ||
      (asked.position < FIRST_TIME_CURSOR && wasStreamSequenceReset(asked, first)),
  }
}

/**
 * Builds the URL of the Jetstream endpoint at `path`, asking only for community profiles and
 * subscriptions. The v2 and legacy endpoints have different names for that query parameter.
 */
function buildFilteredStreamUrl(address: string, path: string): string {
  const url = new URL(address)
  url.pathname = path
  const filter = path.endsWith(JETSTREAM_V2) ? 'collections' : 'wantedCollections'
  for (const name of DROPPED_PARAMS) url.searchParams.delete(name)
  for (const collection of [PROFILE, SUBSCRIPTION]) url.searchParams.append(filter, collection)
  return url.href
}

function addCursorToUrl(url: string, cursor: Cursor | undefined): string {
  if (!cursor) return url
  // Two events may have the same time in microseconds. So if the cursor is a time, resume one
  // microsecond earlier, in order not to miss the second event.
  const isTime = cursor.position >= FIRST_TIME_CURSOR
  return `${url}&cursor=${isTime ? cursor.position - 1 : cursor.position}`
}

function toTimeCursor(time: number): Cursor {
  return { position: (time - CLOCK_SKEW_MS) * 1000, time }
}

/**
 * Converts a parsed Jetstream frame to a `Message`. The v2 endpoint wraps each event in a `payload`
 * field. The legacy endpoint sends the event without a wrapper.
 */
function decodeJetstreamFrame(frame: JsonObject): Message | undefined {
  if (typeof frame.error === 'string') return { kind: 'notice', name: frame.error }
  if (!frame.payload) {
    const time = Math.floor(Number(frame.time_us) / 1000)
    return decodeEventOrMarkMalformed(frame.cursor ?? frame.time_us, time, (cursor) =>
      parseJetstreamEvent(frame, cursor),
    )
  }
  const payload = frame.payload as JsonObject
  const kind = String(payload.$type).replace(`${JETSTREAM_V2}#`, '')
  if (kind === 'info') return { kind: 'notice', name: String(payload.name) }
  const event = { ...payload, kind, commit: payload }
  const time = Date.parse(payload.time as string)
  return decodeEventOrMarkMalformed(payload.seq, time, (cursor) =>
    parseJetstreamEvent(event, cursor),
  )
}

/**
 * Converts a Jetstream event to a `Message`. The event must have the shape that Jetstream's legacy
 * endpoint sends. Throws if the event is malformed.
 */
function parseJetstreamEvent({ kind, did, account, commit }: JsonObject, cursor: Cursor): Message {
  const event = { did: requireAccountDid(did), ...cursor }
  if (kind === 'identity' || kind === 'sync') return { kind, ...event }
  if (kind === 'account')
    return { kind, ...event, status: parseAccountInactiveReason(account as JsonObject) }
  if (kind !== 'commit') return { kind: 'other', ...cursor }

  const { rev, operation: action, collection, rkey, cid, record } = commit as JsonObject
  if (!isProfileOrSubscriptionPath(collection, rkey)) return { kind: 'other', ...cursor }
  const isWrite = (action === 'create' || action === 'update') && looksLikeBase32Cid(cid)
  if (!isTid(rev) || !(isWrite || action === 'delete')) throw new TypeError('not a valid commit')
  const value = isWrite ? { cid, record: decodeJsonObjectOrEmpty(() => record) } : undefined
  const operation = { collection: String(collection), rkey: String(rkey), value }
  return { kind: 'operation', ...event, rev, operation }
}
