import { isDidWeb } from '@atproto/did'
import { sweepCommunities } from '../communities/profile/removal.js'
import { InvalidValue, parseFirehoseUrl } from '../config/parsers.js'
import type { Config } from '../config.js'
import { type BackfillListener, type BackfillTarget, runBackfill } from '../indexer/backfill.js'
import { Report } from '../indexer/context.js'
import { toHttpOrigin } from '../indexer/sources/firehose.js'
import { isAccountDid } from '../indexer/sources/source.js'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import { createProgressPrinter, print, printNote, withContext } from './command.js'

/**
 * Runs the `backfill` command. Returns false if a repository that was asked for could not be read.
 */
export async function backfill(
  settings: Config,
  dids: string[],
  { relay }: { relay?: string } = {},
): Promise<boolean> {
  if (relay !== undefined && dids.length > 0) {
    throw new OperatorError('give either the DIDs to read or --relay, and not both')
  }
  const config = relay === undefined ? settings : replaceSource(settings, relay)
  const target = dids.length > 0 ? { dids: dids.map(parseDid) } : chooseList(config)
  const showProgress = createProgressPrinter()
  let readCount = 0
  let isComplete = true

  const listener: BackfillListener = {
    onMessage: print,
    onWaiting: (count) => showProgress(`${readCount} read, ${count} waiting`),
    onDone(did, failure, wasAskedFor) {
      if (failure === undefined) {
        readCount++
        return
      }
      print(`${did} could not be read: ${describeRootCause(failure)}`)
      // Anyone can get a dead did:web onto a relay's list, or name any DID in a subscription, so
      // neither makes the command fail.
      if (wasAskedFor && ('dids' in target || !isDidWeb(did))) isComplete = false
    },
  }
  const report = createTerminalReport()
  const { signal } = new AbortController()
  await withContext(config, async (context) => {
    await runBackfill({ ...context, report, signal }, target, listener)
    await sweepCommunities(context.database)
  })

  print(`Read ${readCount} ${readCount === 1 ? 'repository' : 'repositories'}.`)
  for (const [reason, count] of report.skipped) print(`Skipped as ${reason}: ${count}`)
  return isComplete
}

/**
 * Creates a report that prints only errors of our own. The listener prints other servers' failures.
 */
function createTerminalReport(): Report {
  const ignore = () => {}
  const printError = ({ err }: { err?: unknown }) =>
    printNote(`Unexpected error: ${describeRootCause(err)}`)
  const log = { debug: ignore, info: ignore, warn: ignore, error: printError }
  return new Report(log as Report['log'])
}

function parseDid(text: string): string {
  const did = text.trim()
  if (isAccountDid(did)) return did
  throw new OperatorError(`${JSON.stringify(text)} is not a did:plc or a did:web`)
}

/**
 * Returns the settings with the given relay as `FIREHOSE_URL`, which also allows it a private
 * address.
 */
function replaceSource(config: Config, relay: string): Config {
  try {
    return { ...config, network: { ...config.network, firehoseUrl: parseFirehoseUrl(relay) } }
  } catch (error) {
    if (!(error instanceof InvalidValue)) throw error
    throw new OperatorError(`--relay must be ${error.message}`)
  }
}

/** Chooses the server whose list of repositories is read. */
function chooseList({ network, pds }: Config): BackfillTarget {
  if (network.firehoseUrl) return { source: toHttpOrigin(network.firehoseUrl) }
  if (network.jetstreamUrl && pds) {
    print(
      `Jetstream lists no repositories, so only those on ${pds.url} are read. To read the whole network's, add: --relay https://bsky.network`,
    )
    return { source: pds.url, isPds: true }
  }
  throw new OperatorError(
    'give the DIDs to read, or set FIREHOSE_URL or give --relay to name a relay or PDS that lists them',
  )
}
