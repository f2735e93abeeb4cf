import { randomBytes } from 'node:crypto'
import {
  type FastifyReply,
  type FastifyRequest,
  type FastifyServerOptions,
  LogController,
} from 'fastify'
import fp from 'fastify-plugin'
import { type DestinationStream, type LevelWithSilent, pino } from 'pino'
import { Refusal } from '../src/auth/refusal.js'
import { describeRootCause } from '../src/lib/errors.js'
import { stripQueryString } from '../src/lib/http/addresses.js'

const MAX_PATH_LENGTH = 128
const MAX_UNWRITTEN_BYTES = 8 * 2 ** 20

const WARNING_INTERVAL_MS = 60_000

/**
 * The log stream for standard output, created on first use. All servers in a process share this
 * stream, so that its event listeners are added to the process only once.
 */
let standardOutput: DestinationStream | undefined

/**
 * Creates a log stream that writes to standard output once in each turn of the event loop, and drops
 * lines that cannot be written. pino's own stream would crash the server when the disk is full.
 */
function createStdoutLogStream(): DestinationStream {
  const { stdout } = process
  let lines = ''
  let warnedAt = Number.NEGATIVE_INFINITY

  function warnOfDroppedLines(why: string): void {
    if (performance.now() - warnedAt < WARNING_INTERVAL_MS) return
    warnedAt = performance.now()
    console.error(`Log lines are being dropped: standard output cannot be written (${why})`)
  }
  function flushOrDropBufferedLogLines(): void {
    if (stdout.writableLength > MAX_UNWRITTEN_BYTES) warnOfDroppedLines('nothing reads it')
    else if (lines) stdout.write(lines)
    lines = ''
  }
  stdout.on('error', (error) => warnOfDroppedLines(describeRootCause(error)))
  // Ignore failures to write to standard error, which would otherwise crash the process. When
  // standard output fails because the disk is full, standard error often fails too.
  process.stderr.on('error', () => {})
  process.on('exit', flushOrDropBufferedLogLines)
  return {
    write(line) {
      if (!lines) setImmediate(flushOrDropBufferedLogLines)
      lines += line
    },
  }
}

/** Returns Fastify's options for logging and request IDs. Logs go to standard output by default. */
export function createLoggingOptions(level: LevelWithSilent, stream?: DestinationStream) {
  if (!stream) standardOutput ??= createStdoutLogStream()
  // A request ID is a random prefix plus a counter. The prefix keeps IDs unique across servers and
  // restarts, and counting is cheaper than creating a UUID for each request.
  const prefix = randomBytes(4).toString('hex')
  let count = 0
  return {
    loggerInstance: pino(
      { level },
      stream ?? standardOutput,
    ) as FastifyServerOptions['loggerInstance'],
    logController: new LogController({ disableRequestLogging: true }),
    genReqId: () => `${prefix}-${++count}`,
  }
}

/**
 * A plugin that logs one line for each request. The line leaves out the headers, the query string
 * and the body, so that no token is ever logged.
 */
export default fp(async (app) => {
  const logsAll = ['info', 'debug', 'trace'].includes(app.log.level)

  // Log in onSend, because onResponse never runs for a client that has hung up.
  app.addHook('onSend', (request, reply, _payload, done) => {
    const level = getLogLevelForStatus(reply.statusCode)
    if (logsAll || level !== 'info')
      request.log[level](createRequestLogFields(request, reply), 'request')
    done()
  })
})

function getLogLevelForStatus(status: number): 'error' | 'warn' | 'info' {
  if (status === 500) return 'error'
  return status === 502 || status === 503 ? 'warn' : 'info'
}

function createRequestLogFields(request: FastifyRequest, reply: FastifyReply): object {
  const { failure } = request
  const cause = failure?.cause
  const causeText = cause === undefined ? undefined : describeRootCause(cause)
  return {
    method: request.method,
    path: stripQueryString(request.url).slice(0, MAX_PATH_LENGTH),
    status: reply.statusCode,
    ms: Math.round(reply.elapsedTime * 100) / 100,
    ip: request.ip,
    did: request.userDid,
    kind: request.auth?.kind,
    error: failure?.error,
    reason: failure?.reason,
    detail: failure instanceof Refusal ? failure.detail : causeText,
    stack: reply.statusCode === 500 && cause instanceof Error ? cause.stack : undefined,
  }
}
