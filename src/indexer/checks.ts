// The checks of `doctor` for the indexer's settings. They take no lease and write nothing.
import { describeRootCause, OperatorError } from '../lib/errors.js'
import { FetchError } from '../lib/http/fetch.js'
import { pause } from '../lib/repeat.js'
import type { Context } from './context.js'
import { connect } from './sources/connect.js'
import { createSource, getSourceAdvice } from './sources/index.js'
import { JETSTREAM_V2 } from './sources/jetstream.js'
import type { Source } from './sources/source.js'

/** The waits of the checks, in milliseconds. */
export const CHECK_TIMING = {
  /** How long a relay or Jetstream gets to send its first event. */
  firstEventMs: 3000,
  /** How long a PDS, which may rightly be quiet, must keep the connection open. */
  quietPdsMs: 200,
}

type CheckContext = Pick<Context, 'config' | 'fetch'> & Partial<Pick<Context, 'database'>>

/** Connects to the stream and reads its first event. Throws an `OperatorError` if that fails. */
export async function checkStream(
  { config: { network }, database, fetch }: CheckContext,
  warn: (text: string) => void = () => {},
): Promise<string> {
  if (!network.firehoseUrl && !network.jetstreamUrl) return 'not set'
  const setting = network.firehoseUrl ? 'FIREHOSE_URL' : 'JETSTREAM_URL'
  const fail = (problem: string) => new OperatorError(`${problem}. ${getSourceAdvice(network)}`)

  const source = createSource(network, fetch)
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

/** Connects, and waits up to `waitMs` for a frame. `url` is set if a connection opened. */
async function readFirstFrame(source: Source, waitMs: number) {
  const done = new AbortController()
  const seen: { url?: string; frame?: Buffer } = {}
  const error = await connect(
    source.listUrls(),
    {
      async onOpen({ url }) {
        seen.url = url
        await pause(waitMs, done.signal)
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
 * Calls the handle resolver with no handle, so that it has nothing to look up. A server that has
 * the method answers 400 and mentions the handle. Throws an `OperatorError` on any other answer.
 */
export async function checkHandleResolver({ config, fetch }: CheckContext): Promise<string> {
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
  // A server that lacks the method may repeat the method's name, which also contains "handle".
  const explanation = Buffer.from(body).toString().replaceAll(method, '')
  if (status === 400 && /handle/i.test(explanation)) return `${origin} resolves handles`
  throw fail(`${origin} does not resolve handles: it answered ${status}`)
}
