import type { BaseLogger } from 'pino'
import type { SkippedProfile, SkippedSubscription } from '../communities/mirror.js'

export type SkipReason =
  | SkippedProfile
  | SkippedSubscription
  | 'malformed'
  | 'unverified'
  | 'future_rev'
  | 'not_its_host'
  | 'unreadable'
  | 'full'

export type Log = Pick<BaseLogger, 'debug' | 'info' | 'warn'>

/** What the indexer tells the operator, through the log and the metrics. */
export class Report {
  readonly log: Log
  readonly skipped = new Map<SkipReason, number>()
  frames = 0
  isFollowing = false
  isConnected = false
  lagMs = 0
  rereads = 0

  constructor(log: Log) {
    this.log = log
  }

  skip(reason: SkipReason, did?: string): void {
    this.skipped.set(reason, (this.skipped.get(reason) ?? 0) + 1)
    this.log.debug({ reason, did }, 'skipped')
  }
}
