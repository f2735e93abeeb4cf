// MOVED to http.ts
import fp from 'fastify-plugin'

/**
 * Holds the requests that one event-loop turn reads, and releases them together at its end.
 * They then pass each step side by side, while its code is in the processor's caches.
 * One by one, each would run between two system calls, which evict that code.
 */
export default fp(async (app) => {
  const waiting: (() => void)[] = []

  function release(): void {
    for (const done of waiting.splice(0)) done()
  }

  app.addHook('onRequest', (_request, _reply, done) => {
    if (waiting.push(done) === 1) setImmediate(release)
  })
})
