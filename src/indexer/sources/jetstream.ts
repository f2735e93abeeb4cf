import type { JsonObject } from '../../encoding/json.js'
import {
  COLLECTIONS,
  isAccountDid,
  isCid,
  isOurs,
  isRev,
  type Mark,
  recordFrom,
  statusOf,
} from '../events.js'
import type { Message, Source } from './source.js'

/** Allows for the difference between Jetstream's clock and ours. */
const CLOCK_SKEW_MS = 5000

/** Jetstream's `/subscribe`, whose positions are times in microseconds. */
export function jetstream(address: string): Source {
  return {
    url(position) {
      const url = new URL(address)
      url.searchParams.delete('wantedCollections')
      for (const collection of COLLECTIONS) url.searchParams.append('wantedCollections', collection)
      // Two events may share a microsecond.
      if (position !== undefined) url.searchParams.set('cursor', String(position - 1))
      return url.href
    },
    present: () => ({ position: (Date.now() - CLOCK_SKEW_MS) * 1000, time: Date.now() }),
    mayConcernUs: () => true,
    read,
  }
}

function read(frame: Buffer): Message {
  const body = JSON.parse(frame.toString())
  const { time_us: position, error } = body
  if (typeof error === 'string') return { kind: 'notice', name: error }
  if (!Number.isSafeInteger(position)) throw new TypeError('the frame has no time_us')
  const mark = { position, time: Math.floor(position / 1000) }
  try {
    return readEvent(body, mark)
  } catch {
    return { kind: 'malformed', ...mark }
  }
}

function readEvent({ kind, did, account, commit }: JsonObject, mark: Mark): Message {
  if (!isAccountDid(did)) throw new TypeError('the event has no DID')
  if (kind === 'identity') return { kind, did, ...mark }
  if (kind === 'account') return { kind, did, ...mark, status: statusOf(account as JsonObject) }
  if (kind !== 'commit') return { kind: 'other', ...mark }

  const { rev, operation: action, collection, rkey, cid, record } = commit as JsonObject
  if (!isOurs(collection, rkey)) return { kind: 'other', ...mark }
  const isWrite = (action === 'create' || action === 'update') && isCid(cid)
  if (!isRev(rev) || !(isWrite || action === 'delete')) throw new TypeError('not a valid commit')
  const value = isWrite ? { cid, record: recordFrom(() => record) } : undefined
  const operation = { collection: String(collection), rkey: String(rkey), value }
  return { kind, did, ...mark, rev, operation }
}
