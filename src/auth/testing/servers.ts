import { EventEmitter, once } from 'node:events'
import {
  createServer,
  type IncomingHttpHeaders,
  type IncomingMessage,
  type ServerResponse,
} from 'node:http'
import type { AddressInfo } from 'node:net'
import { buffer } from 'node:stream/consumers'
import { Key } from './key.js'

export interface SiteRequest {
  path: string
  url: string
  headers: IncomingHttpHeaders
  body: Buffer
}

/** Returns a JSON document, or answers by itself through `response`. */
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
    this.#answer(request, response).catch((error) => {
      if (response.writableEnded) return
      const message = String(error?.message ?? error)
      response.statusCode = 500
      response.end(JSON.stringify({ error: 'InternalServerError', message }))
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
    if (isDocument(document) && !response.writableEnded) response.end(JSON.stringify(document))
  }
}

/** An arrow that answers by itself returns what its call did: the response, a socket or a timer. */
function isDocument(value: unknown): boolean {
  if (value === undefined || value instanceof EventEmitter) return false
  return typeof (value as NodeJS.Timeout | null)?.unref !== 'function'
}

function status(code: number, body: object = {}): Handler {
  return (_request, response) => {
    response.statusCode = code
    return body
  }
}

interface Call {
  session: { did: string }
  uri: string
  record: unknown
}

/** A PDS that is its own OAuth issuer, and publishes its keys. */
export class Pds extends Site {
  /** The first one signs. */
  keys: [Key, ...Key[]]
  /** Session token → what getSession says. */
  readonly sessions = new Map<string, { did: string }>()
  /** at:// URI → record. */
  readonly records = new Map<string, unknown>()
  /** DID → why its account is not active. Every other account is. */
  readonly inactive = new Map<string, string>()

  constructor(key = new Key()) {
    super()
    this.keys = [key]
    const { records } = this
    this.routes
      .set('/.well-known/oauth-protected-resource', () => ({
        resource: this.url,
        authorization_servers: [this.url],
      }))
      .set('/.well-known/oauth-authorization-server', () => ({
        issuer: this.url,
        jwks_uri: `${this.url}/jwks`,
      }))
      .set('/jwks', () => ({ keys: this.keys.map(({ jwk, kid }) => ({ ...jwk, kid })) }))
      .set('/xrpc/com.atproto.sync.getRepoStatus', ({ url }) =>
        this.#statusOf(new URL(url, this.url).searchParams.get('did') ?? ''),
      )
    this.#signedIn('server.getSession', ({ session }) => ({
      ...this.#statusOf(session.did),
      ...session,
    }))
    this.#signedIn('repo.putRecord', ({ uri, record }) => records.set(uri, record) && { uri })
    this.#signedIn('repo.deleteRecord', ({ uri }) => ({ deleted: records.delete(uri) }))
  }

  #statusOf(did: string): object {
    return { did, active: !this.inactive.has(did), status: this.inactive.get(did) }
  }

  #signedIn(method: string, handle: (call: Call) => object): void {
    const handler: Handler = (request, response) => {
      const token = request.headers.authorization?.slice('Bearer '.length)
      const session = this.sessions.get(token ?? '')
      if (!session) return status(400, { error: 'InvalidToken' })(request, response)
      const { repo, collection, rkey, record } = JSON.parse(request.body.toString() || '{}')
      return handle({ session, record, uri: `at://${repo}/${collection}/${rkey}` })
    }
    this.routes.set(`/xrpc/com.atproto.${method}`, handler)
  }
}
