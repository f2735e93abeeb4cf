import { setTimeout as sleep } from 'node:timers/promises'
import fp from 'fastify-plugin'
import { type Context, Report } from '../src/indexer/context.js'
import { follow } from '../src/indexer/index.js'
import type { Metrics } from '../src/metrics.js'

const START_WAIT_MS = 1000

interface Options extends Pick<Context, 'config' | 'database' | 'fetch'> {
  metrics: Metrics | undefined
}

/** Follows the network's event stream for as long as the server runs. */
export default fp<Options>(async (app, { config, database, fetch, metrics }) => {
  const report = new Report(app.log)
  metrics?.watchStream(report)
  const closing = new AbortController()
  let following: Promise<void> | undefined

  // Waits a moment for the connection, so that a write made right after a first start is heard.
  app.addHook('onReady', async () => {
    const started = new Promise<void>((resolve) => {
      following = follow({ config, database, fetch, report, signal: closing.signal }, resolve)
    })
    await Promise.race([started, sleep(START_WAIT_MS, undefined, { ref: false })])
  })
  app.addHook('onClose', async () => {
    closing.abort()
    await following
  })
})
