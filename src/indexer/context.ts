import type { Database, Queries } from '../database/database.js'
import type { Fetch } from '../net/fetch.js'
import type { Report, SkipReason } from './report.js'

export interface IndexerSettings {
  instanceDomain: string
  plcUrl: string
  network: { firehoseUrl?: string; jetstreamUrl?: string; handleResolverUrl?: string }
}

/** What the parts of the indexer share. */
export interface Context {
  config: IndexerSettings
  database: Database
  fetch: Fetch
  report: Report
  /** Ends all waiting. */
  signal: AbortSignal
}

/**
 * A write for which all has been fetched and checked. It runs inside `changing`, perhaps twice,
 * and returns a reason for each thing that it skipped.
 */
export type Change = (db: Queries) => Promise<SkipReason[]>

/** Resolves once the change to this account is durable. */
export type Write = (change: Change, did?: string) => Promise<void>
