import { isAtprotoDid } from '@atproto/did'
import { SUBSCRIPTION } from '../communities/mirror.js'
import { PROFILE } from '../communities/profile.js'
import { type JsonObject, parseJsonObject } from '../encoding/json.js'

export const COLLECTIONS = [PROFILE, SUBSCRIPTION]

/** A place in a source's stream, and the time of the event there in epoch milliseconds. */
export interface Mark {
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

interface Event<Kind> extends Mark {
  kind: Kind
  did: string
}

/** One of a commit's operations, on its source's word. */
export type TrustedCommit = Event<'commit'> & { rev: string; operation: Operation }
/** `blocks` is a CAR file that should prove what is now at each of the `paths`. */
export type SignedCommit = Event<'commit'> & { rev: string; paths: string[]; blocks: Uint8Array }
export type Commit = TrustedCommit | SignedCommit
/** `status` is undefined if the account is active. */
export type AccountEvent = Event<'account'> & { status: string | undefined }
export type IdentityEvent = Event<'identity'>
export type SyncEvent = Event<'sync'> & { hasRecords: boolean }
export type StreamEvent = Commit | AccountEvent | IdentityEvent | SyncEvent

export function isOurs(collection: unknown, rkey: unknown): boolean {
  if (collection === PROFILE) return rkey === 'self'
  return collection === SUBSCRIPTION && typeof rkey === 'string' && /^[\w.:~-]{1,512}$/.test(rkey)
}

export function isAccountDid(value: unknown): value is string {
  return typeof value === 'string' && value.length <= 300 && isAtprotoDid(value)
}

/** A revision is a TID: a time, written so that later ones sort later. */
export function isRev(value: unknown): value is string {
  return typeof value === 'string' && /^[2-7a-j][2-7a-z]{12}$/.test(value)
}

export function isCid(value: unknown): value is string {
  return typeof value === 'string' && /^b[2-7a-z]{8,120}$/.test(value)
}

/** Reads `active` and `status`, as account events and `getRepoStatus` give them. */
export function statusOf({ active, status }: JsonObject): string | undefined {
  if (typeof active !== 'boolean') throw new TypeError('`active` is not a boolean')
  if (active) return undefined
  return typeof status === 'string' && /^[\w-]{1,64}$/.test(status) ? status : 'inactive'
}

/** A record that cannot be decoded, or nests too deep, becomes an empty one, which is skipped. */
export function recordFrom(decode: () => unknown): JsonObject {
  try {
    return parseJsonObject(JSON.stringify(decode()))
  } catch {
    return {}
  }
}
