import fp from 'fastify-plugin'
import type { Context } from '../src/indexer/context.js'
import { Follower } from '../src/indexer/follower.js'
import { Report } from '../src/indexer/report.js'
import type { Metrics } from '../src/metrics.js'

interface Options extends Pick<Context, 'config' | 'database' | 'fetch'> {
  metrics: Metrics | undefined
}

/** Follows the network's event stream for as long as the server runs. */
export default fp<Options>(async (app, { config, database, fetch, metrics }) => {
  const report = new Report(app.log)
  metrics?.watchStream(report)
  const follower = new Follower({ config, database, fetch, report })
  app.addHook('onReady', () => follower.start())
  app.addHook('onClose', () => follower.close())
})
