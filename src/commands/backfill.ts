import { type Config, fetchOptions } from '../config.js'
import { OperatorError } from '../errors.js'
import { backfill as run } from '../indexer/backfill.js'
import { isAccountDid } from '../indexer/events.js'
import { httpTwin } from '../indexer/origins.js'
import { Report } from '../indexer/report.js'
import { GuardedFetcher } from '../net/guarded-fetch.js'
import { withDatabase } from './database.js'
import { print } from './terminal.js'

const PROGRESS_MS = 2000

/** False if a repository could not be read. */
export async function backfill(config: Config, dids: string[]): Promise<boolean> {
  const wanted = dids.length > 0 ? { dids: dids.map(parseDid) } : { source: sourceOf(config) }
  const ignore = () => {}
  const report = new Report({ debug: ignore, info: ignore, warn: ignore })
  const fetcher = new GuardedFetcher({
    ...fetchOptions(config),
  })
  const { fetch } = fetcher
  let [read, failed, shownAt] = [0, 0, Date.now()]

  await withDatabase(config, (database) =>
    run({ config, database, fetch, report, signal: new AbortController().signal }, wanted, {
      resumed: () => print('Resuming the backfill that was cut short.'),
      done(did, failure) {
        if (failure === undefined) read++
        else {
          failed++
          print(`${did} could not be read: ${failure}`)
        }
      },
      waiting(count) {
        if (Date.now() - shownAt < PROGRESS_MS) return
        shownAt = Date.now()
        print(`${read} read, ${count} waiting`)
      },
    }),
  ).finally(() => fetcher.close())

  print(`Read ${read} ${read === 1 ? 'repository' : 'repositories'}.`)
  for (const [reason, count] of report.skipped) print(`Skipped as ${reason}: ${count}`)
  return failed === 0
}

function parseDid(text: string): string {
  const did = text.trim()
  if (isAccountDid(did)) return did
  throw new OperatorError(`${JSON.stringify(text)} is not a did:plc or a did:web`)
}

function sourceOf({ network, pds }: Config): string {
  if (network.firehoseUrl) return httpTwin(network.firehoseUrl)
  if (network.jetstreamUrl && pds) {
    print(`Jetstream lists no repositories, so only those on ${pds.url} are listed.`)
    return pds.url
  }
  throw new OperatorError(
    'give the DIDs to read, or set FIREHOSE_URL, in place of any JETSTREAM_URL, to a relay or PDS that lists them',
  )
}
