import { TID } from '@atproto/common-web'

let last = 0

/** Epoch microseconds that never repeat in this process, so that what happens here has one order. */
export function nowMicros(): number {
  last = Math.max(Date.now() * 1000, last + 1)
  return last
}

/** A TID is a time, written so that later ones sort later. Revisions and most record keys are TIDs. */
export function isTid(value: unknown): value is string {
  return typeof value === 'string' && /^[2-7a-j][2-7a-z]{12}$/.test(value)
}

/** In epoch microseconds, or 0 if it is no TID. */
export function timeOf(tid: string): number {
  return isTid(tid) ? TID.fromStr(tid).timestamp() : 0
}
