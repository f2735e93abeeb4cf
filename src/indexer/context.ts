// The settings, connections and reporting that all parts of the indexer share. index.ts says how
// the parts fit together.
import type { BaseLogger } from 'pino'
import type { SkippedProfile, SkippedSubscription } from '../communities/mirror.js'
import type { Database } from '../database/database.js'
import { describeRootCause } from '../lib/errors.js'
import type { Fetch } from '../lib/http/fetch.js'
import { isExpectedFailure } from './failures.js'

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
  /**
   * The signal that aborts when the indexer must stop. After that, all waits end and nothing more
   * is written.
   */
  signal: AbortSignal
}

/**
 * Why a stream event or a record was not indexed. These values are the `reason` labels of the
 * metric `coves_stream_skipped_total`.
 */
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
  /** The number of accounts that are queued to be read again from their PDS. */
  rereads = 0

  constructor(log: Log) {
    this.log = log
  }

  countAndLogSkippedItem(reason: SkipReason, did?: string): void {
    this.skipped.set(reason, (this.skipped.get(reason) ?? 0) + 1)
    this.log.debug({ reason, did }, 'skipped')
  }

  /**
   * Logs the error at the given level if another server or the database caused it. Any other error
   * is a bug in this program, so it is always logged as an error, with its stack.
   */
  logFailure(level: 'debug' | 'warn', message: string, error: unknown, did?: string): void {
    if (isExpectedFailure(error))
      this.log[level]({ did, detail: describeRootCause(error) }, message)
    else this.log.error({ did, err: error, detail: describeRootCause(error) }, message)
  }
}
