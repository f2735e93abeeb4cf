import { setTimeout as sleep } from 'node:timers/promises'
import fp from 'fastify-plugin'
import { applyBlocklistToAccounts } from '../src/indexer/blocks.js'
import { type Context, Report } from '../src/indexer/context.js'
import { INDEXER_TIMING } from '../src/indexer/timing.js'
import { startRepeatingTask } from '../src/lib/repeat.js'
import type { Metrics } from '../src/metrics.js'

const START_WAIT_MS = 1000

interface Options extends Pick<Context, 'config' | 'database' | 'fetch'> {
  metrics: Metrics | undefined
}

/**
 * A plugin that runs two background jobs. One hides the records of accounts that the operator has
 * blocked. The other indexes records from the firehose or Jetstream, if either is configured.
 */
export default fp<Options>(async (app, { config, database, fetch, metrics }) => {
  const report = new Report(app.log)
  // When the operator blocks an account with the `revoke` command, that command hides the account's
  // records. This job catches up if the command did not finish, or if the block was made by an
  // older release.
  const blocks = startRepeatingTask(
    (signal) => applyBlocklistToAccounts({ config, database, fetch }, { signal }),
    {
      everyMs: INDEXER_TIMING.blocksEveryMs,
      onError: (error) => report.logFailure('warn', 'blocks could not be applied', error),
    },
  )
  app.addHook('onClose', () => blocks.stop())
  if (!config.network.firehoseUrl && !config.network.jetstreamUrl) return

  const { runIndexer } = await import('../src/indexer/index.js')
  metrics?.registerStreamMetrics(report)
  const closing = new AbortController()
  let following: Promise<void> | undefined

  // Delay the server's startup until the event stream is connected, but only briefly. Otherwise a
  // record that is written right after startup could be missed.
  app.addHook('onReady', async () => {
    const started = new Promise<void>((resolve) => {
      following = runIndexer({ config, database, fetch, report, signal: closing.signal }, resolve)
    })
    await Promise.race([started, sleep(START_WAIT_MS, undefined, { ref: false })])
  })
  app.addHook('onClose', async () => {
    closing.abort()
    await following
  })
})
