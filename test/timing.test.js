// Other tests shorten these waits, so this one holds the values that users get.
import { readdirSync, readFileSync } from 'node:fs'
import t from 'tap'

const DEFAULTS = {
  ACCOUNT_STATUS_TIMING: { timeoutMs: 2000, slotRetryMs: 50 },
  BACK_OFF_TIMING: { firstPauseMs: 2000, maxPauseMs: 30_000, maxRetryAfterMs: 300_000 },
  CHECK_TIMING: { firstEventMs: 3000, quietPdsMs: 200 },
  CLEANUP_TIMING: { everyMs: 3_600_000 },
  DECODER_TIMING: { idleMs: 30_000, jobMs: 120_000 },
  FETCH_TIMING: {
    timeoutMs: 5000,
    idleConnectionMs: 4000,
    addressAttemptMs: 2000,
    dnsTimeoutMs: 1000,
  },
  INDEXER_TIMING: {
    leaseMs: 6000,
    heartbeatMs: 1000,
    pollMs: 250,
    healthEveryMs: 10_000,
    blocksEveryMs: 10_000,
    pingMs: 10_000,
    maxSilenceMs: 60_000,
    reconnectMs: 250,
    maxReconnectMs: 30_000,
    turnMs: 20,
    restMs: 5,
    eventWaitMs: 3000,
    confirmMs: 250,
    unknownEventMs: 2000,
    retryMs: 1000,
    maxRetryMs: 86_400_000,
    maxThrottledMs: 3_600_000,
    delayedResyncMs: 15_000,
    inactiveCheckMs: 5000,
    profileCheckMs: 86_400_000,
    crawlEveryMs: 604_800_000,
  },
  LOOKUP_TIMING: { deadlineMs: 9000, failureMemoryMs: 3000, outageMs: 60_000 },
  PDS_TIMING: { timeoutMs: 10_000, startupTimeoutMs: 1500, settleMs: 1000 },
  POSTGRES_TIMING: {
    startWaitMs: 30_000,
    startRetryMs: 250,
    connectTimeoutMs: 2000,
    statementTimeoutMs: 2000,
    queryTimeoutMs: 2500,
    idleTransactionMs: 5000,
  },
  REDIS_STORE_TIMING: { timeoutMs: 2000, writeDeadlineMs: 10_000 },
  REDIS_TIMING: { connectTimeoutMs: 2000, commandTimeoutMs: 1000, reconnectMs: 200 },
  REQUEST_TIMING: { headersMs: 10_000, wholeRequestMs: 30_000, checkEveryMs: 1000 },
  SESSION_QUEUE_TIMING: { maxWaitMs: 9000 },
  SHUTDOWN_TIMING: { pollMs: 50, maxPortWaitMs: 500, idleGraceMs: 1000, deadlineMs: 8000 },
  SQLITE_TIMING: { openWaitMs: 5000, upgradeWaitMs: 120_000, writeWaitMs: 2000 },
  STALENESS_TIMING: { maxMs: 500 },
  STORE_CHECK_TIMING: { everyMs: 1000 },
  SWEEP_TIMING: { expiredRowsMs: 60_000, deletedCommunitiesMs: 1000 },
  UPLOAD_TIMING: { maxWaitMs: 15_000, speedCheckMs: 2000 },
}

t.test('every wait has its default', async (t) => {
  const dist = new URL('../dist/', import.meta.url)
  const found = {}
  for (const path of readdirSync(dist, { recursive: true })) {
    if (!path.endsWith('.js')) continue
    const url = new URL(path, dist)
    for (const [name] of readFileSync(url, 'utf8').matchAll(/(?<=export const )\w+_TIMING\b/g)) {
      found[name] = (await import(url))[name]
    }
  }
  t.strictSame(found, DEFAULTS)
})
