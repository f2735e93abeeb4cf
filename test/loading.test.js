import { Session } from 'node:inspector'
import t from 'tap'
import { build } from './helpers/build.js'
import { freePort } from './helpers/loopback.js'

const STREAM_CODE = /\/(node_modules\/(ws|@atcute\/mst|@atcute\/car)|dist\/src\/indexer\/sources)\//

function loaded() {
  const found = new Set()
  const session = new Session()
  session.connect()
  session.on('Debugger.scriptParsed', ({ params }) => {
    if (STREAM_CODE.test(params.url)) found.add(STREAM_CODE.exec(params.url)[1])
  })
  session.post('Debugger.enable')
  session.disconnect()
  return [...found]
}

t.test("the stream's code and libraries load only when a source is set", async (t) => {
  await build(t)
  t.strictSame(loaded(), [])

  const port = await freePort()
  await build(t, {
    FIREHOSE_URL: `ws://127.0.0.1:${port}`,
    HANDLE_RESOLVER_URL: `http://127.0.0.1:${port}`,
  })
  t.equal(loaded().length, 4)
})
