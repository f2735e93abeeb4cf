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
  // Periodically hide the records of blocked accounts. The operator's `revoke` command normally
  // hides them when it blocks an account. This job is needed if that command did not finish, or if
  // an older release of this server blocked the account.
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

  // Delay the server's startup until the indexer has connected to the firehose or Jetstream.
  // Otherwise the indexer could miss a record that is written right after startup. If connecting
  // takes more than a moment, start anyway.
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
