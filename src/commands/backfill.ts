import { isDidWeb } from '@atproto/did'
import { sweepCommunities } from '../communities/profile/removal.js'
import type { Config } from '../config.js'
import { type BackfillProgress, backfill as run } from '../indexer/backfill.js'
import { Report } from '../indexer/context.js'
import { httpOriginOf, isAccountDid } from '../indexer/sources.js'
import { OperatorError, rootCause } from '../lib/errors.js'
import { print, progress, withContext } from './command.js'

/** False if a repository that was asked for could not be read. */
export async function backfill(config: Config, dids: string[]): Promise<boolean> {
  const wanted = dids.length > 0 ? { dids: dids.map(parseDid) } : sourceOf(config)
  const ignore = () => {}
  const report = new Report({ debug: ignore, info: ignore, warn: ignore })
  const show = progress()
  let [read, isComplete] = [0, true]

  const terminal: BackfillProgress = {
    say: print,
    waiting: (count) => show(`${read} read, ${count} waiting`),
    done(did, failure, wasAskedFor) {
      if (failure === undefined) return void read++
      print(`${did} could not be read: ${rootCause(failure)}`)
      // Anyone can get a dead did:web onto a relay's list, or name any DID in a subscription.
      if (wasAskedFor && ('dids' in wanted || !isDidWeb(did))) isComplete = false
    },
  }
  const { signal } = new AbortController()
  await withContext(config, async (context) => {
    await run({ ...context, report, signal }, wanted, terminal)
    await sweepCommunities(context.database)
  })

  print(`Read ${read} ${read === 1 ? 'repository' : 'repositories'}.`)
  for (const [reason, count] of report.skipped) print(`Skipped as ${reason}: ${count}`)
  return isComplete
}

function parseDid(text: string): string {
  const did = text.trim()
  if (isAccountDid(did)) return did
  throw new OperatorError(`${JSON.stringify(text)} is not a did:plc or a did:web`)
}

function sourceOf({ network, pds }: Config): { source: string; isPds?: true } {
  if (network.firehoseUrl) return { source: httpOriginOf(network.firehoseUrl) }
  if (network.jetstreamUrl && pds) {
    print(`Jetstream lists no repositories, so only those on ${pds.url} are listed.`)
    return { source: pds.url, isPds: true }
  }
  throw new OperatorError(
    'give the DIDs to read, or set FIREHOSE_URL, in place of any JETSTREAM_URL, to a relay or PDS that lists them',
  )
}
