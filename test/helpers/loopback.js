import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'

/**
 * An HTTP server on loopback that records what it is asked. A route is a JSON document,
 * or a function of (request, response) that returns one or answers by itself.
 */
export class Site {
  routes = new Map()
  requests = []
  connections = 0
  /** When set, answers every request in place of the routes. */
  override

  async start(t) {
    const server = createServer((request, response) => this.#answer(request, response))
    server.on('connection', () => this.connections++)
    await once(server.listen(0, '127.0.0.1'), 'listening')
    t.teardown(() => void server.close().closeAllConnections())
    this.port = server.address().port
    this.url = `http://127.0.0.1:${this.port}`
    return this
  }

  count(path) {
    return this.requests.filter((request) => request.path === path).length
  }

  async #answer(request, response) {
    const [path] = request.url.split('?')
    const seen = { path, url: request.url, headers: request.headers, body: await buffer(request) }
    this.requests.push(seen)
    const route = this.override ?? this.routes.get(path) ?? status(404)
    const document = typeof route === 'function' ? await route(seen, response) : route
    if (document !== undefined) response.end(JSON.stringify(document))
  }
}

export function status(code, body = {}) {
  return (_request, response) => {
    response.statusCode = code
    return body
  }
}

export const hang = () => undefined

/** Below the ephemeral range, where any new socket could take the port before it is used. */
export async function freePort(triesLeft = 20) {
  const port = randomInt(12_000, 32_000)
  const server = createServer()
  try {
    await once(server.listen(port, '127.0.0.1'), 'listening')
  } catch (error) {
    if (triesLeft === 0) throw error
    return freePort(triesLeft - 1)
  }
  await once(server.close(), 'close')
  return port
}

/** Polls until `check` returns something truthy. It keeps real time under a fake clock. */
export async function eventually(check, ms = 10_000) {
  const deadline = performance.now() + ms
  for (;;) {
    const result = await check()
    if (result) return result
    if (performance.now() > deadline) throw new Error(`not within ${ms} ms: ${check}`)
    await sleep(20)
  }
}
