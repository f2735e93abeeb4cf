import { hash } from 'node:crypto'
import type { SingleUse } from './types.js'

/** Covers a request's wait between its time check and its claim, and replicas' clock skew. */
const MARGIN_SECONDS = 60

export interface ReplayMark {
  key: string
  /** Epoch seconds. */
  expiresAt: number
}

export interface ReplayStore {
  /** True for the first claim only, once that is durable. Throws if the store cannot say. */
  claim(mark: ReplayMark): Promise<boolean>
  has(mark: ReplayMark): Promise<boolean>
}

export function markFor({ what, id, validUntil }: SingleUse): ReplayMark {
  return {
    key: hash('sha256', `${what} ${id}`, 'base64url').slice(0, 22),
    expiresAt: Math.ceil(validUntil) + MARGIN_SECONDS,
  }
}
