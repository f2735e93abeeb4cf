import { finished, type Readable, Transform } from 'node:stream'
import type { FastifyRequest, RouteOptions } from 'fastify'
import { unavailable, XrpcError } from '../src/errors.js'
import { Slots } from '../src/net/slots.js'

/** A request that waits has half of its 30 s left to send its body. */
const BOUNDS = { inAll: 6, each: 2, waitingInAll: 512, waitMs: 15_000 }
/** What a body must bring in each period to keep its slot while others wait for one. */
const PACE = { bytes: 1024 * 1024, periodMs: 2000 }

interface Upload {
  /** Resolves once the request holds a slot, which it keeps until it is answered. */
  admit(): Promise<void>
  end(): void
}

/**
 * Makes the hooks that bound the uploads in flight. An upload is a body of over `freeBytes`,
 * or one with an image. The rest of it stays unread, in the network, until it has a slot.
 */
export function uploadHooks(freeBytes: number) {
  const slots = new Slots(BOUNDS, (isCallers) =>
    isCallers ? tooMany() : unavailable('overloaded'),
  )
  const uploads = new WeakMap<FastifyRequest, Upload>()

  function begin(caller: string): Upload {
    let admitted: Promise<void> | undefined
    let end = () => {}
    const ended = new Promise<void>((resolve) => {
      end = resolve
    })
    const take = () =>
      new Promise<void>((resolve, reject) => {
        const hold = () => {
          resolve()
          return ended
        }
        slots.run(caller, hold).catch(reject)
      })
    return { admit: () => (admitted ??= take()), end }
  }

  /** Counts what arrives, since a chunked body does not say how long it is. */
  function meter(body: Readable, upload: Upload): Readable {
    let received = 0
    const metered = new Transform({
      transform(chunk: Buffer, _encoding, done) {
        const wasFree = received <= freeBytes
        received += chunk.length
        if (!wasFree || received <= freeBytes) return done(null, chunk)
        upload
          .admit()
          .then(() => done(null, chunk), done)
          .then(() => keepPace())
      },
    })
    function keepPace(before = received): void {
      setTimeout(() => {
        if (body.readableEnded || metered.destroyed) return
        if (received - before < PACE.bytes && slots.isContended) metered.destroy(tooSlow())
        else keepPace()
      }, PACE.periodMs).unref()
    }
    finished(body, (error) => error && metered.destroy(error))
    // Fastify stops listening once it has refused a body.
    return body.pipe(metered).on('error', () => {})
  }

  return {
    preParsing(request, _reply, body, done) {
      const upload = begin(request.userDid ?? request.ip)
      uploads.set(request, upload)
      done(
        null,
        Number(request.headers['content-length']) <= freeBytes ? body : meter(body, upload),
      )
    },
    // A small file can hold many pixels.
    async preHandler(request) {
      const { avatarBlob, bannerBlob } = (request.body ?? {}) as Record<string, unknown>
      if (avatarBlob || bannerBlob) await uploads.get(request)?.admit()
    },
    // Not when the caller hangs up: the work on their body goes on.
    onSend(request, _reply, _payload, done) {
      uploads.get(request)?.end()
      done()
    },
  } satisfies Partial<RouteOptions>
}

function tooMany(): XrpcError {
  const message = 'You have too many uploads under way; send this one when they are done'
  return new XrpcError(429, 'RateLimitExceeded', message, {
    reason: 'too_many_uploads',
    headers: { 'retry-after': 5 },
  })
}

function tooSlow(): XrpcError {
  const message = 'The body arrived too slowly while other uploads waited; try again'
  return new XrpcError(408, 'RequestTimeout', message, { reason: 'slow_upload' })
}
