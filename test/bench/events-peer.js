// The reference consumer. It verifies the same commits, and stores nothing.
import { createServer } from 'node:http'
import { IdResolver, MemoryCache } from '@atproto/identity'
import { Firehose } from '@atproto/sync'

const { FIREHOSE_URL, PLC_DIRECTORY_URL, HOST, PORT } = process.env
let handled = 0

new Firehose({
  service: FIREHOSE_URL,
  idResolver: new IdResolver({ plcUrl: PLC_DIRECTORY_URL, didCache: new MemoryCache() }),
  filterCollections: ['social.coves.community.profile', 'social.coves.community.subscription'],
  handleEvent: () => void handled++,
  onError(error) {
    console.error(error)
    process.exit(1)
  },
}).start()

createServer((_request, response) => response.end(String(handled))).listen(PORT, HOST)
