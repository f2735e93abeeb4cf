import type { Fetch } from '../../lib/http/fetch.js'
import type { IndexerSettings } from '../context.js'
import { createFirehose } from './firehose.js'
import { createJetstream } from './jetstream.js'
import type { Source } from './source.js'

/** Creates the source that the settings name. They must name one. */
export function createSource(network: IndexerSettings['network'], fetch: Fetch): Source {
  const { firehoseUrl, jetstreamUrl = '' } = network
  return firehoseUrl ? createFirehose(firehoseUrl, fetch) : createJetstream(jetstreamUrl)
}

/** Says what to check when no stream opens. The two settings are easily taken for each other. */
export function getSourceAdvice({ firehoseUrl }: IndexerSettings['network']): string {
  if (firehoseUrl) {
    return 'Check FIREHOSE_URL, which must name a relay or a PDS. For a Jetstream, set JETSTREAM_URL instead'
  }
  return 'Check JETSTREAM_URL, which must name a Jetstream. For a relay or a PDS, set FIREHOSE_URL instead'
}
