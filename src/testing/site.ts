import { once } from 'node:events'
import {
  createServer,
  type IncomingHttpHeaders,
  type IncomingMessage,
  type ServerResponse,
} from 'node:http'
import type { AddressInfo } from 'node:net'
import { buffer } from 'node:stream/consumers'

export interface SiteRequest {
  path: string
  url: string
  headers: IncomingHttpHeaders
  body: Buffer
}

/** Returns a JSON document, or answers by itself and returns nothing. */
export type Handler = (request: SiteRequest, response: ServerResponse) => unknown

const MAX_RECORDED = 10_000

/** An HTTP server on loopback that records what it is asked. */
export class Site {
  /** Path → a JSON document, or a handler. */
  readonly routes = new Map<string, Handler | Record<string, unknown>>()
  /** The latest requests, oldest first. */
  requests: SiteRequest[] = []
  connections = 0
  /** When set, answers every request in place of the routes. */
  override: Handler | undefined
  port = 0
  url = ''
  readonly #server = createServer((request, response) => {
    this.#answer(request, response).catch((error: Error) => {
      response.statusCode = 500
      response.end(JSON.stringify({ error: 'InternalServerError', message: error.message }))
    })
  }).on('connection', () => this.connections++)

  async listen(port = 0): Promise<this> {
    await once(this.#server.listen(port, '127.0.0.1'), 'listening')
    this.port = (this.#server.address() as AddressInfo).port
    this.url = `http://127.0.0.1:${this.port}`
    return this
  }

  async close(): Promise<void> {
    await new Promise((resolve) => this.#server.close(resolve).closeAllConnections())
  }

  count(path: string): number {
    return this.requests.filter((request) => request.path === path).length
  }

  async #answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { url = '/', headers } = request
    const [path = url] = url.split('?')
    const seen = { path, url, headers, body: await buffer(request) }
    if (this.requests.push(seen) > MAX_RECORDED) this.requests.shift()
    const route = this.override ?? this.routes.get(path) ?? status(404)
    const document = typeof route === 'function' ? await route(seen, response) : route
    if (document !== undefined) response.end(JSON.stringify(document))
  }
}

export function status(code: number, body: object = {}): Handler {
  return (_request, response) => {
    response.statusCode = code
    return body
  }
}

export function queryOf({ url }: SiteRequest): URLSearchParams {
  return new URL(url, 'http://localhost').searchParams
}
