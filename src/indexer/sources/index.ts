import type { Fetch } from '../../lib/http/fetch.js'
import type { IndexerSettings } from '../context.js'
import { createFirehoseSource } from './firehose.js'
import { createJetstreamSource } from './jetstream.js'
import type { Source } from './source.js'

/**
 * Creates the client for the event stream that the settings name: the firehose if `firehoseUrl` is
 * set, and otherwise Jetstream. One of the two URLs must be set.
 */
export function createFirehoseOrJetstreamSource(
  network: IndexerSettings['network'],
  fetch: Fetch,
): Source {
  const { firehoseUrl, jetstreamUrl = '' } = network
  return firehoseUrl
    ? createFirehoseSource(firehoseUrl, fetch)
    : createJetstreamSource(jetstreamUrl)
}

/**
 * Returns advice for the operator when the event stream cannot be opened. It mentions both
 * FIREHOSE_URL and JETSTREAM_URL, because it is easy to put a URL in the wrong one.
 */
export function getStreamUrlTroubleshootingHint({
  firehoseUrl,
}: IndexerSettings['network']): string {
  if (firehoseUrl) {
    return 'Check FIREHOSE_URL, which must name a relay or a PDS. For a Jetstream, set JETSTREAM_URL instead'
  }
  return 'Check JETSTREAM_URL, which must name a Jetstream. For a relay or a PDS, set FIREHOSE_URL instead'
}
