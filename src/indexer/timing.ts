// The indexer's waits, and the clock that it measures them with.
import { getSteadyTime } from '../lib/clock.js'

const SECOND = 1000
const MINUTE = 60 * SECOND
const HOUR = 60 * MINUTE
const DAY = 24 * HOUR

/** The indexer's waits, in milliseconds. */
export const INDEXER_TIMING = {
  /** How long a lease may go without renewal before another replica takes it. */
  leaseMs: 6 * SECOND,
  /** How often the lease is renewed, and each of the other periodic jobs runs. */
  heartbeatMs: SECOND,
  /** How often the resync queue and the other tables that any process may change are read. */
  pollMs: 250,
  /** How often the stream's health is reported to the auth guard. */
  healthEveryMs: 10 * SECOND,
  /** How often the server looks for blocks that have been added or lifted. */
  blocksEveryMs: 10 * SECOND,

  /** How often the source is pinged, and how long a handshake may take. */
  pingMs: 10 * SECOND,
  /** A relay or Jetstream that sends no event for this long has stalled. */
  maxSilenceMs: MINUTE,
  /** The first wait before a reconnection. It doubles up to `maxReconnectMs`. */
  reconnectMs: 250,
  maxReconnectMs: 30 * SECOND,

  /** A transaction starts no further change after it has lasted this long. */
  turnMs: 20,
  /**
   * While there is a backlog, the database is left to other writers for this long between turns.
   */
  restMs: 5,

  /** How long an event waits for its account's earlier events, before a resync replaces it. */
  eventWaitMs: 3 * SECOND,
  /**
   * How long a PDS gets to confirm a relay's account event, before the account is hidden anyway.
   */
  confirmMs: 250,
  /** How long an event about an unknown account is kept, in case its first request is under way. */
  unknownEventMs: 2 * SECOND,

  /** The first wait after a failed call. It doubles up to `maxRetryMs`. */
  retryMs: SECOND,
  maxRetryMs: DAY,
  /** How long a server may keep asking us to wait, before its answers count as failures. */
  maxThrottledMs: HOUR,
  /** The delay of a resync after a failed signature. It outlasts the cooldown on fetching a key. */
  delayedResyncMs: 15 * SECOND,
  /** The first wait before an inactive account is checked again. It doubles up to `maxRetryMs`. */
  inactiveCheckMs: 5 * SECOND,
  /** How often a community is checked, because its handle can lapse without an event. */
  profileCheckMs: DAY,
  /** How often every account is read again, to repair lost events that nothing else reveals. */
  crawlEveryMs: 7 * DAY,
}

let queueClockOffset = 0

/**
 * Returns the time, roughly in epoch milliseconds, by which stored work falls due. It never goes
 * back, so a system clock that is set back delays no repair.
 */
export function getQueueTime(): number {
  return getSteadyTime() + queueClockOffset
}

/**
 * Moves the queue's time forward to that of the process which last followed the stream, if that is
 * later. The due times that the other process stored then keep their meaning here.
 */
export function advanceQueueTime(time: number): void {
  queueClockOffset += Math.max(0, time - getQueueTime())
}
