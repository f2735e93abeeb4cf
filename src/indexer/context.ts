// What the four parts of the indexer share. index.ts says how they fit together.
import type { BaseLogger } from 'pino'
import type { SkippedProfile, SkippedSubscription } from '../communities/mirror.js'
import type { Database } from '../database/database.js'
import { describeRootCause } from '../lib/errors.js'
import type { Fetch } from '../lib/http/fetch.js'
import { isOutsideFailure } from './failures.js'

/** The server's settings that the indexer reads. */
export interface IndexerSettings {
  instanceDomain: string
  plcUrl: string
  network: { firehoseUrl?: string; jetstreamUrl?: string; handleResolverUrl?: string }
}

/** The settings and connections that every part of the indexer works with. */
export interface Context {
  config: IndexerSettings
  database: Database
  fetch: Fetch
  report: Report
  /** Aborts when the indexer must stop. It ends all waiting, and prevents further writes. */
  signal: AbortSignal
}

/** Why something was not indexed. These are the `reason` labels of `coves_stream_skipped_total`. */
export type SkipReason =
  | SkippedProfile
  | SkippedSubscription
  | 'malformed'
  | 'unverified'
  | 'future_rev'
  | 'not_its_host'
  | 'unreadable'
  | 'full'

type Log = Pick<BaseLogger, 'debug' | 'info' | 'warn' | 'error'>

/** What the indexer tells the operator, through the log and the metrics. */
export class Report {
  readonly log: Log
  readonly skipped = new Map<SkipReason, number>()
  frames = 0
  isFollowing = false
  isConnected = false
  lagMs = 0
  /** The length of the resync queue. */
  rereads = 0

  constructor(log: Log) {
    this.log = log
  }

  countSkip(reason: SkipReason, did?: string): void {
    this.skipped.set(reason, (this.skipped.get(reason) ?? 0) + 1)
    this.log.debug({ reason, did }, 'skipped')
  }

  /** Logs a failure of another server or the database at `level`, and any other error as a bug. */
  logFailure(level: 'debug' | 'warn', message: string, error: unknown, did?: string): void {
    if (isOutsideFailure(error)) this.log[level]({ did, detail: describeRootCause(error) }, message)
    else this.log.error({ did, err: error, detail: describeRootCause(error) }, message)
  }
}
