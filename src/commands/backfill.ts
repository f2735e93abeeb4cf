import { isDidWeb } from '@atproto/did'
import { runSubscriptionBackfillsAndPurges } from '../communities/profile/removal.js'
import { InvalidValue, parseFirehoseUrl } from '../config/parsers.js'
import type { Config } from '../config.js'
import { type BackfillListener, type BackfillTarget, runBackfill } from '../indexer/backfill.js'
import { Report } from '../indexer/context.js'
import { toHttpOrigin } from '../indexer/sources/firehose.js'
import { isAccountDid } from '../indexer/sources/source.js'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import {
  createThrottledProgressPrinter,
  print,
  printToStderr,
  withCommandContext,
} from './command.js'

/**
 * Runs the `backfill` command, which reads communities and subscriptions from accounts'
 * repositories into the database. It reads the given DIDs or, if there are none, the accounts that
 * a relay or PDS lists. Returns false if a requested repository could not be read.
 */
export async function runBackfillCommand(
  settings: Config,
  dids: string[],
  { relay }: { relay?: string } = {},
): Promise<boolean> {
  if (relay !== undefined && dids.length > 0) {
    throw new OperatorError('give either the DIDs to read or --relay, and not both')
  }
  const config = relay === undefined ? settings : overrideFirehoseUrl(settings, relay)
  const target =
    dids.length > 0 ? { dids: dids.map(parseAccountDid) } : chooseBackfillSource(config)
  const showProgress = createThrottledProgressPrinter()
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
      // Two kinds of unreadable account do not make the command fail, because anyone could create
      // such an account to make every backfill fail. One is a did:web that came from a relay's list
      // of repositories. The other is an account that the backfill tried only because someone's
      // subscription record names it.
      if (wasAskedFor && ('dids' in target || !isDidWeb(did))) isComplete = false
    },
  }
  const report = createErrorOnlyReporter()
  const { signal } = new AbortController()
  await withCommandContext(config, async (context) => {
    await runBackfill({ ...context, report, signal }, target, listener)
    await runSubscriptionBackfillsAndPurges(context.database)
  })

  print(`Read ${readCount} ${readCount === 1 ? 'repository' : 'repositories'}.`)
  for (const [reason, count] of report.skipped) print(`Skipped as ${reason}: ${count}`)
  return isComplete
}

/**
 * Creates the `Report` through which the indexer logs during a backfill. It prints only errors,
 * which mean a bug in this program. Lower log levels are dropped, because the `backfill` command
 * already prints a line for each repository that it cannot read.
 */
function createErrorOnlyReporter(): Report {
  const ignore = () => {}
  const printError = ({ err }: { err?: unknown }) =>
    printToStderr(`Unexpected error: ${describeRootCause(err)}`)
  const log = { debug: ignore, info: ignore, warn: ignore, error: printError }
  return new Report(log as Report['log'])
}

function parseAccountDid(text: string): string {
  const did = text.trim()
  if (isAccountDid(did)) return did
  throw new OperatorError(`${JSON.stringify(text)} is not a did:plc or a did:web`)
}

/**
 * Returns a copy of the settings in which `FIREHOSE_URL` is the URL from the `--relay` option. The
 * server's HTTP client refuses private IP addresses, except for URLs in the settings. Putting the
 * relay there therefore lets the command reach a relay on a private network.
 */
function overrideFirehoseUrl(config: Config, relay: string): Config {
  try {
    return { ...config, network: { ...config.network, firehoseUrl: parseFirehoseUrl(relay) } }
  } catch (error) {
    if (!(error instanceof InvalidValue)) throw error
    throw new OperatorError(`--relay must be ${error.message}`)
  }
}

/** Chooses the relay or PDS to ask for the list of repositories that a backfill will read. */
function chooseBackfillSource({ network, pds }: Config): BackfillTarget {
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
