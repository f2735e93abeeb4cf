import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client'
import type { Report } from './indexer/context.js'
import type { Cache } from './lib/cache/bounded-map.js'

const DURATION_BUCKETS = [0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10]

/**
 * The server's Prometheus metrics. No label value is copied from a request, so clients cannot
 * create an unlimited number of time series.
 */
export class Metrics {
  readonly registry = new Registry()

  readonly auth = new Counter({
    name: 'coves_auth_total',
    help: 'Credentials checked, by kind and by outcome: ok, or the reason code',
    labelNames: ['kind', 'outcome'],
    registers: [this.registry],
  })
  readonly authDuration = new Histogram({
    name: 'coves_auth_duration_seconds',
    help: 'Time to check a credential, fetches included',
    labelNames: ['kind'],
    buckets: DURATION_BUCKETS,
    registers: [this.registry],
  })
  readonly requestDuration = new Histogram({
    name: 'coves_http_request_duration_seconds',
    help: 'Time to answer a request',
    labelNames: ['route', 'status'],
    buckets: DURATION_BUCKETS,
    registers: [this.registry],
  })
  readonly fetches = new Counter({
    name: 'coves_outbound_fetches_total',
    help: 'Outbound fetches, by outcome',
    labelNames: ['outcome'],
    registers: [this.registry],
  })
  readonly rateLimited = new Counter({
    name: 'coves_rate_limited_total',
    help: 'Requests refused with 429, by limit',
    labelNames: ['limit'],
    registers: [this.registry],
  })
  readonly storeUp = new Gauge({
    name: 'coves_store_up',
    help: '1 while the store answers and takes writes',
    labelNames: ['store'],
    registers: [this.registry],
  })

  constructor() {
    collectDefaultMetrics({ register: this.registry })
  }

  /**
   * Registers metrics for the hits, misses and size of each cache. The values are read from the
   * caches each time Prometheus scrapes.
   */
  registerCacheMetrics(caches: Cache[]): void {
    const common = { labelNames: ['cache'], registers: [this.registry] }
    for (const count of ['hits', 'misses'] as const) {
      new Counter({
        ...common,
        name: `coves_cache_${count}_total`,
        help: `Cache ${count}`,
        collect() {
          this.reset()
          for (const cache of caches) this.inc({ cache: cache.name }, cache[count])
        },
      })
    }
    new Gauge({
      ...common,
      name: 'coves_cache_entries',
      help: 'Entries in each cache',
      collect() {
        for (const cache of caches) this.set({ cache: cache.name }, cache.size)
      },
    })
  }

  /**
   * Registers metrics for the indexer, which reads the network's event stream. The values are read
   * from the indexer's status report each time Prometheus scrapes.
   */
  registerStreamMetrics(report: Report): void {
    const registers = [this.registry]
    const gauges: [string, string, () => number][] = [
      ['following', '1 on the replica that follows the stream', () => Number(report.isFollowing)],
      [
        'connected',
        '1 while this replica is connected to the source',
        () => Number(report.isConnected),
      ],
      ['lag_seconds', 'How far behind the source this replica is', () => report.lagMs / 1000],
      ['rereads_waiting', 'Repositories that wait to be read again', () => report.rereads],
    ]
    for (const [name, help, value] of gauges) {
      new Gauge({
        name: `coves_stream_${name}`,
        help,
        registers,
        collect() {
          this.set(value())
        },
      })
    }
    new Counter({
      name: 'coves_stream_frames_total',
      help: 'Frames received from the source',
      registers,
      collect() {
        this.reset()
        this.inc(report.frames)
      },
    })
    new Counter({
      name: 'coves_stream_skipped_total',
      help: 'Events and records that could not be used, by reason',
      labelNames: ['reason'],
      registers,
      collect() {
        this.reset()
        for (const [reason, count] of report.skipped) this.inc({ reason }, count)
      },
    })
  }
}
