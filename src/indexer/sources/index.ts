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
