// The indexer's intervals and timeouts, and the clock by which its queued work falls due.
import { getForwardOnlyTime } from '../lib/clock.js'

const SECOND = 1000
const MINUTE = 60 * SECOND
const HOUR = 60 * MINUTE
const DAY = 24 * HOUR

/** The indexer's intervals, delays and timeouts, in milliseconds. */
export const INDEXER_TIMING = {
  /**
   * How long the lease, which is one process's exclusive right to read the event stream, may go
   * without renewal before another process takes it.
   */
  leaseMs: 6 * SECOND,
  /** How often the lease is renewed. Most of the indexer's periodic jobs also run this often. */
  heartbeatMs: SECOND,
  /**
   * How often the indexer polls the tables that other processes may change, such as the queue of
   * accounts to read from their PDS.
   */
  pollMs: 250,
  /**
   * How often the indexer records that the event stream is healthy. While the stream is healthy,
   * the authentication code caches DID documents for longer, because the stream announces changes
   * to them.
   */
  healthEveryMs: 10 * SECOND,
  /** How often the server checks whether the operator has blocked or unblocked anyone. */
  blocksEveryMs: 10 * SECOND,

  /** How often the stream's WebSocket is pinged. This is also the timeout of its handshake. */
  pingMs: 10 * SECOND,
  /** How long a relay or Jetstream may send no event before the connection is dropped. */
  maxSilenceMs: MINUTE,
  /**
   * The first wait before reconnecting to the stream. The wait doubles with each failure, up to a
   * maximum.
   */
  reconnectMs: 250,
  maxReconnectMs: 30 * SECOND,

  /**
   * The indexer runs several queued database writes in one transaction. Once the transaction has
   * been open this long, no more writes are added and it commits.
   */
  turnMs: 20,
  /**
   * The pause between the indexer's transactions, in which other code can write to the database.
   */
  restMs: 5,

  /**
   * How long a stream event may wait for the same account's earlier events to be handled. After
   * that, the event is dropped and the account is read again from its PDS instead.
   */
  eventWaitMs: 3 * SECOND,
  /**
   * How long to wait for an account's PDS to confirm or deny a relay's report that the account is
   * inactive. After that, the account is hidden until the PDS answers.
   */
  confirmMs: 250,
  /**
   * How long an event is remembered if its account is not in the database. The account's first API
   * request may be in progress and about to store it, and then the event must still be applied.
   */
  unknownEventMs: 2 * SECOND,

  /**
   * The first wait before retrying a failed call to another server. The wait doubles with each
   * failure, up to a maximum.
   */
  retryMs: SECOND,
  maxRetryMs: DAY,
  /** How long another server may keep rate-limiting us before that counts as a failed attempt. */
  maxThrottledMs: HOUR,
  /**
   * How long to wait before reading an account from its PDS, after one of its commits had a bad
   * signature. The account may have changed its signing key. A key that was just fetched cannot be
   * fetched again for a while, and this delay outlasts that time.
   */
  delayedResyncMs: 15 * SECOND,
  /**
   * The first wait before an inactive account is checked to see whether it is active again. The
   * wait doubles after each check, up to a maximum.
   */
  inactiveCheckMs: 5 * SECOND,
  /**
   * How often a community's profile and handle are checked again. A handle can stop resolving
   * without any event on the stream.
   */
  profileCheckMs: DAY,
  /** How often every account is read again from its PDS, in case an event was lost unnoticed. */
  crawlEveryMs: 7 * DAY,
}

let queueClockOffset = 0

/**
 * Returns the current time on the clock that schedules the indexer's queued work, roughly in epoch
 * milliseconds. This clock never goes back, so setting the system clock back delays no work.
 */
export function getSchedulerClockTime(): number {
  return getForwardOnlyTime() + queueClockOffset
}

/**
 * Moves the clock that schedules queued work forward to `time`, unless it is already past that.
 * `time` is the clock reading saved by the last process that ran the indexer. If this process's
 * clock stayed behind that reading, the work that the other process queued would start late.
 */
export function moveSchedulerClockForwardTo(time: number): void {
  queueClockOffset += Math.max(0, time - getSchedulerClockTime())
}
