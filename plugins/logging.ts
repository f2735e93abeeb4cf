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
import { removeQuery } from '../src/lib/http/addresses.js'

const MAX_PATH_LENGTH = 128
const MAX_UNWRITTEN_BYTES = 8 * 2 ** 20

const WARNING_INTERVAL_MS = 60_000

/** All servers in one process share one writer, so that its listeners are added only once. */
let standardOutput: DestinationStream | undefined

/**
 * Creates a log stream that writes to standard output once in each turn of the event loop, and drops
 * lines that cannot be written. pino's own stream would crash the server when the disk is full.
 */
function createStandardOutput(): DestinationStream {
  const { stdout } = process
  let lines = ''
  let warnedAt = Number.NEGATIVE_INFINITY

  function warnOfDroppedLines(why: string): void {
    if (performance.now() - warnedAt < WARNING_INTERVAL_MS) return
    warnedAt = performance.now()
    console.error(`Log lines are being dropped: standard output cannot be written (${why})`)
  }
  function flush(): void {
    if (stdout.writableLength > MAX_UNWRITTEN_BYTES) warnOfDroppedLines('nothing reads it')
    else if (lines) stdout.write(lines)
    lines = ''
  }
  stdout.on('error', (error) => warnOfDroppedLines(describeRootCause(error)))
  // Standard error is often on the same full disk, and its failure must not end the process either.
  process.stderr.on('error', () => {})
  process.on('exit', flush)
  return {
    write(line) {
      if (!lines) setImmediate(flush)
      lines += line
    },
  }
}

/** Returns Fastify's options for logging and request IDs. Logs go to standard output by default. */
export function createLoggingOptions(level: LevelWithSilent, stream?: DestinationStream) {
  if (!stream) standardOutput ??= createStandardOutput()
  // A random prefix keeps request IDs unique across replicas and restarts, and costs less than UUIDs.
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

/** Logs one line for each request. It omits headers, query and body, so that no token is logged. */
export default fp(async (app) => {
  const logsAll = ['info', 'debug', 'trace'].includes(app.log.level)

  // Log in onSend, because onResponse never runs for a client that has hung up.
  app.addHook('onSend', (request, reply, _payload, done) => {
    const level = getLogLevel(reply.statusCode)
    if (logsAll || level !== 'info') request.log[level](describeRequest(request, reply), 'request')
    done()
  })
})

function getLogLevel(status: number): 'error' | 'warn' | 'info' {
  if (status === 500) return 'error'
  return status === 502 || status === 503 ? 'warn' : 'info'
}

function describeRequest(request: FastifyRequest, reply: FastifyReply): object {
  const { failure } = request
  const cause = failure?.cause
  const causeText = cause === undefined ? undefined : describeRootCause(cause)
  return {
    method: request.method,
    path: removeQuery(request.url).slice(0, MAX_PATH_LENGTH),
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
