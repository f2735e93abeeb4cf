import { hash } from 'node:crypto'
import type { ReplayMark } from './store.js'
import type { SingleUse } from './types.js'

/** Covers a request's wait between its time check and its claim, and replicas' clock skew. */
const MARGIN_SECONDS = 60

export function markFor({ what, id, validUntil }: SingleUse): ReplayMark {
  return {
    key: hash('sha256', `${what} ${id}`, 'base64url').slice(0, 22),
    expiresAt: Math.ceil(validUntil) + MARGIN_SECONDS,
  }
}
