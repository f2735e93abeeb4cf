import { randomBytes } from 'node:crypto'
import { type FastifyServerOptions, LogController } from 'fastify'
import fp from 'fastify-plugin'
import { type DestinationStream, type LevelWithSilent, pino } from 'pino'
import { Refusal } from '../src/auth/refusal.js'
import { rootCause } from '../src/lib/errors.js'
import { pathOf } from '../src/lib/http/addresses.js'

const MAX_PATH_LENGTH = 128
const MAX_UNWRITTEN_BYTES = 8 * 2 ** 20

let shared: DestinationStream | undefined

/**
 * Writes each turn's lines at once, and drops those that cannot be written. pino's own destination
 * ends the process on a full disk, and then retries for ever in its exit handler.
 */
function standardOutput(): DestinationStream {
  const { stdout } = process
  let lines = ''
  let warnedAt = Number.NEGATIVE_INFINITY

  function warn(why: string): void {
    if (performance.now() - warnedAt < 60_000) return
    warnedAt = performance.now()
    console.error(`Log lines are being dropped: standard output cannot be written (${why})`)
  }
  function flush(): void {
    if (stdout.writableLength > MAX_UNWRITTEN_BYTES) warn('nothing reads it')
    else if (lines) stdout.write(lines)
    lines = ''
  }
  stdout.on('error', (error) => warn(rootCause(error)))
  // It is often on the same disk.
  process.stderr.on('error', () => {})
  process.on('exit', flush)
  return {
    write(line) {
      if (!lines) setImmediate(flush)
      lines += line
    },
  }
}

export function loggingOptions(level: LevelWithSilent, stream?: DestinationStream) {
  if (!stream) shared ??= standardOutput()
  // Tells replicas and restarts apart, at less cost than a UUID for each request.
  const prefix = randomBytes(4).toString('hex')
  let count = 0
  return {
    loggerInstance: pino({ level }, stream ?? shared) as FastifyServerOptions['loggerInstance'],
    logController: new LogController({ disableRequestLogging: true }),
    genReqId: () => `${prefix}-${++count}`,
  }
}

/** One line for each request. It has no header, query or body, so no token can reach it. */
export default fp(async (app) => {
  const logsAll = ['info', 'debug', 'trace'].includes(app.log.level)

  // onSend, since onResponse never runs for a client that has hung up.
  app.addHook('onSend', (request, reply, _payload, done) => {
    const { failure } = request
    const status = reply.statusCode
    const level = status === 500 ? 'error' : status === 502 || status === 503 ? 'warn' : 'info'
    if (logsAll || level !== 'info') {
      const cause = failure?.cause === undefined ? undefined : rootCause(failure.cause)
      const line = {
        method: request.method,
        path: pathOf(request.url).slice(0, MAX_PATH_LENGTH),
        status,
        ms: Math.round(reply.elapsedTime * 100) / 100,
        ip: request.ip,
        did: request.userDid,
        kind: request.auth?.kind,
        error: failure?.error,
        reason: failure?.reason,
        detail: failure instanceof Refusal ? failure.detail : cause,
        stack: status === 500 ? (failure?.cause as Error | undefined)?.stack : undefined,
      }
      request.log[level](line, 'request')
    }
    done()
  })
})
