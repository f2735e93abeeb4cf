// The checks that the `doctor` command runs on the indexer's settings. They write nothing to the
// database, so they can run beside a live server.
import { describeRootCause, OperatorError } from '../lib/errors.js'
import { FetchError } from '../lib/http/fetch.js'
import { sleepUnlessAborted } from '../lib/repeat.js'
import type { Context } from './context.js'
import { connectAndListenUntilClosed } from './sources/connect.js'
import {
  createFirehoseOrJetstreamSource,
  getStreamUrlTroubleshootingHint,
} from './sources/index.js'
import { JETSTREAM_V2 } from './sources/jetstream.js'
import type { Source } from './sources/source.js'

/** How long the `doctor` command waits when it tests the event stream, in milliseconds. */
export const CHECK_TIMING = {
  /** How long a relay or Jetstream gets to send its first event. */
  firstEventMs: 3000,
  /**
   * How long a PDS must keep its event stream's connection open for the `doctor` command to report
   * the stream as working. A PDS need not send an event, because its accounts may all be idle.
   */
  quietPdsMs: 200,
}

type CheckContext = Pick<Context, 'config' | 'fetch'> & Partial<Pick<Context, 'database'>>

/**
 * Tests the configured event stream by connecting and waiting briefly for an event. Returns a
 * summary for the operator. Throws an `OperatorError` if the stream does not work.
 */
export async function probeEventStream(
  { config: { network }, database, fetch }: CheckContext,
  warn: (text: string) => void = () => {},
): Promise<string> {
  if (!network.firehoseUrl && !network.jetstreamUrl) return 'not set'
  const setting = network.firehoseUrl ? 'FIREHOSE_URL' : 'JETSTREAM_URL'
  const fail = (problem: string) =>
    new OperatorError(`${problem}. ${getStreamUrlTroubleshootingHint(network)}`)

  const source = createFirehoseOrJetstreamSource(network, fetch)
  const isPds = await source.isPds()
  const waitMs = isPds ? CHECK_TIMING.quietPdsMs : CHECK_TIMING.firstEventMs
  const { url, frame, error, hasClosed } = await readFirstFrame(source, waitMs)
  if (!url) throw fail(`No stream opens: ${describeRootCause(error)}`)
  if (frame) {
    const message = source.decodeFrame(frame)
    if (message?.kind === 'notice') throw fail(`The stream says ${message.name.slice(0, 100)}`)
    if (!message) throw fail('The stream sends something other than the expected events')
  } else if (hasClosed) {
    throw fail('The stream closes before it sends an event')
  } else if (!isPds) {
    warn(
      `The stream sent no event in ${waitMs / 1000} s, but the network is never that quiet. Check ${setting}`,
    )
  }

  const findings = ['the source answers']
  if (isPds) findings.push('it is a PDS, which covers only its own accounts')
  if (!network.firehoseUrl) {
    const isV2 = new URL(url).pathname.endsWith(JETSTREAM_V2)
    findings.push(isV2 ? "it is Jetstream's v2 endpoint" : "it is Jetstream's legacy endpoint")
  }
  if (database) {
    const leases = database.read.selectFrom('stream_state').select('id')
    const lease = await leases.where('held_until', '>', Date.now()).executeTakeFirst()
    findings.push(lease ? 'a server follows it' : 'no server follows it')
  }
  return findings.join('; ')
}

/**
 * Connects to the event stream, and waits up to `waitMs` for its first frame. The result includes
 * the stream's URL only if a connection opened.
 */
async function readFirstFrame(source: Source, waitMs: number) {
  const done = new AbortController()
  const seen: { url?: string; frame?: Buffer } = {}
  const error = await connectAndListenUntilClosed(
    source.buildCandidateStreamUrls(),
    {
      async onOpen({ url }) {
        seen.url = url
        await sleepUnlessAborted(waitMs, done.signal)
        done.abort()
      },
      onFrame(frame) {
        seen.frame = frame
        done.abort()
      },
    },
    done.signal,
  )
  const hasClosed = !done.signal.aborted
  done.abort()
  return { ...seen, error, hasClosed }
}

/**
 * Tests that the configured handle resolver implements `resolveHandle`, by calling that method
 * without its `handle` parameter. A server that implements it answers 400 with a message about the
 * missing handle. Throws an `OperatorError` on any other answer.
 */
export async function probeHandleResolver({ config, fetch }: CheckContext): Promise<string> {
  const origin = config.network.handleResolverUrl
  if (!origin) return 'not set'
  const method = 'com.atproto.identity.resolveHandle'
  const fail = (problem: string) =>
    new OperatorError(
      `${problem}. Check HANDLE_RESOLVER_URL, which must name a PDS or another server with ${method}`,
    )

  const { status, body } = await fetch(`${origin}/xrpc/${method}`).catch((error) => {
    throw error instanceof FetchError ? fail(describeRootCause(error)) : error
  })
  // A server that lacks the method may quote its name, `resolveHandle`, in the error. Remove that
  // name, so that it does not match the search for "handle" below.
  const explanation = Buffer.from(body).toString().replaceAll(method, '')
  if (status === 400 && /handle/i.test(explanation)) return `${origin} resolves handles`
  throw fail(`${origin} does not resolve handles: it answered ${status}`)
}
