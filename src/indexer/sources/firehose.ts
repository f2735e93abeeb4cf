import { decode, decodeFirst, encode, fromBytes } from '@atcute/cbor'
import { isObject, type JsonObject } from '../../encoding/json.js'
import { hasRecords } from '../commit.js'
import { isAccountDid, isOurs, isRev, type Mark, statusOf } from '../events.js'
import { httpTwin } from '../origins.js'
import type { Message, Source } from './source.js'

const COMMIT_HEADER = encode({ op: 1, t: '#commit' })
const COLLECTION_PREFIX = Buffer.from('social.coves.community.')
// The sync specification's limits.
const MAX_FRAME_BYTES = 5_000_000
const MAX_OPERATIONS = 200

/** `com.atproto.sync.subscribeRepos`, at a relay or a PDS. */
export function firehose(url: string): Source {
  return {
    origin: httpTwin(url),
    url: (position) =>
      `${url}/xrpc/com.atproto.sync.subscribeRepos${position === undefined ? '' : `?cursor=${position}`}`,
    // Used only if no frame ever came, so the source is a quiet one and its whole window is short.
    present: () => ({ position: 0, time: Date.now() }),
    // An operation's path is one string, so a commit without these bytes has none of our records.
    mayConcernUs: (frame) =>
      frame.includes(COLLECTION_PREFIX) || COMMIT_HEADER.some((byte, at) => frame[at] !== byte),
    read,
  }
}

function read(frame: Buffer): Message {
  if (frame.length > MAX_FRAME_BYTES) throw new RangeError('the frame is too large')
  const [header, rest] = decodeFirst(frame)
  const body: JsonObject = decode(rest)
  if (header.op === -1) return { kind: 'notice', name: String(body.error) }
  if (header.t === '#info') return { kind: 'notice', name: String(body.name) }
  const { seq, time } = body
  if (!Number.isSafeInteger(seq)) throw new TypeError('the frame has no seq')
  const mark = { position: seq as number, time: Date.parse(time as string) || Date.now() }
  try {
    return readEvent(header.t, body, mark)
  } catch {
    return { kind: 'malformed', ...mark }
  }
}

function readEvent(type: unknown, body: JsonObject, mark: Mark): Message {
  const did = type === '#commit' ? body.repo : body.did
  const event = () => {
    if (!isAccountDid(did)) throw new TypeError('the event has no DID')
    return { did, ...mark }
  }
  const blocks = () => fromBytes(body.blocks as { $bytes: string })

  if (type === '#identity') return { kind: 'identity', ...event() }
  if (type === '#account') return { kind: 'account', ...event(), status: statusOf(body) }
  if (type === '#sync') return { kind: 'sync', ...event(), hasRecords: hasRecords(blocks()) }
  const paths = type === '#commit' ? ourPaths(body.ops as unknown[]) : []
  if (paths.length === 0) return { kind: 'other', ...mark }
  const { rev } = body
  if (!isRev(rev) || paths.length > MAX_OPERATIONS) throw new TypeError('not a valid commit')
  return { kind: 'commit', ...event(), rev, paths, blocks: blocks() }
}

function ourPaths(operations: unknown[]): string[] {
  return operations.flatMap((operation) => {
    const path = isObject(operation) ? String(operation.path) : ''
    const [collection, rkey, extra] = path.split('/')
    return extra === undefined && isOurs(collection, rkey) ? [path] : []
  })
}
