// What the four parts of the indexer share. index.ts says how they fit together.
import type { BaseLogger } from 'pino'
import type { SkippedProfile, SkippedSubscription } from '../communities/mirror.js'
import type { Database, Queries } from '../database/database.js'
import type { Fetch } from '../lib/http/fetch.js'

export interface IndexerSettings {
  instanceDomain: string
  plcUrl: string
  network: { firehoseUrl?: string; jetstreamUrl?: string; handleResolverUrl?: string }
}

export interface Context {
  config: IndexerSettings
  database: Database
  fetch: Fetch
  report: Report
  /** Ends all waiting. */
  signal: AbortSignal
}

/**
 * A write for which all has been fetched and checked. It runs inside `writeExclusive`, perhaps
 * twice, and returns a reason for each thing that it skipped.
 */
export type Change = (db: Queries) => Promise<SkipReason[]>

/** Resolves once the change to this account is durable. */
export type Write = (change: Change, did?: string) => Promise<void>

export type SkipReason =
  | SkippedProfile
  | SkippedSubscription
  | 'malformed'
  | 'unverified'
  | 'future_rev'
  | 'not_its_host'
  | 'unreadable'
  | 'full'

type Log = Pick<BaseLogger, 'debug' | 'info' | 'warn'>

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

  skip(reason: SkipReason, did?: string): void {
    this.skipped.set(reason, (this.skipped.get(reason) ?? 0) + 1)
    this.log.debug({ reason, did }, 'skipped')
  }
}
