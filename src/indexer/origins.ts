import type { IndexerSettings } from './context.js'

/** The `http(s)` twin of a `ws(s)` origin. */
export function httpTwin(url: string): string {
  return url.replace(/^ws/, 'http')
}

/** The origins that the operator named for the indexer, which may be http and private. */
export function networkUrls({ firehoseUrl, handleResolverUrl }: IndexerSettings['network']) {
  return [firehoseUrl && httpTwin(firehoseUrl), handleResolverUrl].flatMap((url) => url || [])
}
