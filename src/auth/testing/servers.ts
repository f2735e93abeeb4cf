// The HTTP servers of the test network.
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

/** An HTTP request that a test server (a `Site`) has received. */
export interface SiteRequest {
  /** The request's path, without the query string. */
  path: string
  /** The request's path, with the query string. */
  url: string
  headers: IncomingHttpHeaders
  body: Buffer
}

/**
 * A function that answers a request to a test server, by returning a JSON document or by writing to
 * `response`.
 */
export type Handler = (request: SiteRequest, response: ServerResponse) => unknown

const MAX_RECORDED_REQUESTS = 10_000

/** An HTTP server on loopback that serves JSON, and records the requests that it receives. */
export class Site {
  /** The JSON document, or the handler, that answers each path. Any other path gets 404. */
  readonly routes = new Map<string, Handler | Record<string, unknown>>()
  /** The latest 10,000 requests, oldest first. */
  requests: SiteRequest[] = []
  /** How many connections have been opened to the server. */
  connections = 0
  /**
   * A handler that, if set, answers every request whatever its path. Use it to simulate an outage.
   */
  override: Handler | undefined
  /** The server's port, once it listens. */
  port = 0
  /** The server's origin, once it listens. */
  url = ''
  readonly #server = createServer((request, response) => {
    // A test's handler may throw anything. Its message is sent as a 500, where the test can see it.
    this.#recordAndAnswerRequest(request, response).catch((error) => {
      if (response.writableEnded) return
      const message = String(error?.message ?? error)
      response.statusCode = 500
      response.end(JSON.stringify({ error: 'InternalServerError', message }))
    })
  }).on('connection', () => this.connections++)

  /** Starts listening on 127.0.0.1. The default is any free port. */
  async listen(port = 0): Promise<this> {
    await once(this.#server.listen(port, '127.0.0.1'), 'listening')
    this.port = (this.#server.address() as AddressInfo).port
    this.url = `http://127.0.0.1:${this.port}`
    return this
  }

  /** Stops the server, and drops its open connections. */
  async close(): Promise<void> {
    await new Promise((resolve) => this.#server.close(resolve).closeAllConnections())
  }

  /** Counts the recorded requests for this path. */
  count(path: string): number {
    return this.requests.filter((request) => request.path === path).length
  }

  /** Returns the body of the 404 for a path that has no route. */
  protected describeMissing(_path: string): object {
    return {}
  }

  async #recordAndAnswerRequest(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { url = '/', headers } = request
    const [path = url] = url.split('?')
    const seen = { path, url, headers, body: await buffer(request) }
    if (this.requests.push(seen) > MAX_RECORDED_REQUESTS) this.requests.shift()
    const route =
      this.override ?? this.routes.get(path) ?? createJsonHandler(404, this.describeMissing(path))
    const document = typeof route === 'function' ? await route(seen, response) : route
    if (shouldSendAsJsonBody(document) && !response.writableEnded)
      response.end(JSON.stringify(document))
  }
}

/**
 * Returns whether a test handler's return value should be sent as JSON. A handler that writes the
 * response itself, such as `(_, res) => res.end()`, may return a response object, a socket or a
 * timer by accident. Those values are not sent.
 */
function shouldSendAsJsonBody(value: unknown): boolean {
  if (value === undefined || value instanceof EventEmitter) return false
  return typeof (value as NodeJS.Timeout | null)?.unref !== 'function'
}

function createJsonHandler(code: number, body: object): Handler {
  return (_request, response) => {
    response.statusCode = code
    return body
  }
}

/** A call to the PDS with a valid session token, and the record that its body names. */
interface SignedInCall {
  session: { did: string }
  uri: string
  record: unknown
}

/**
 * A small PDS for tests, which is also an OAuth issuer. It confirms session tokens, reports account
 * statuses and stores records.
 */
export class Pds extends Site {
  /** The keys that this server publishes as an OAuth issuer. The first one signs OAuth tokens. */
  keys: [Key, ...Key[]]
  /** What `getSession` answers for each valid session token. */
  readonly sessions = new Map<string, { did: string }>()
  /** The records that `putRecord` has stored, by `at://` URI. */
  readonly records = new Map<string, unknown>()
  /** The status of each inactive account, by DID. Every other account is active. */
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
        this.#getAccountStatus(new URL(url, this.url).searchParams.get('did') ?? ''),
      )
    this.#addAuthenticatedXrpcRoute('server.getSession', ({ session }) => ({
      ...this.#getAccountStatus(session.did),
      ...session,
    }))
    this.#addAuthenticatedXrpcRoute('repo.putRecord', ({ uri, record }) => {
      records.set(uri, record)
      return { uri }
    })
    this.#addAuthenticatedXrpcRoute('repo.deleteRecord', ({ uri }) => ({
      deleted: records.delete(uri),
    }))
  }

  /**
   * Returns the body of a 404. This server also acts as the PLC directory in tests, so for an
   * unknown `did:plc` it gives the message that the real directory gives.
   */
  protected override describeMissing(path: string): object {
    const did = path.slice(1).replace(/%3A/gi, ':')
    return did.startsWith('did:plc:') ? { message: `DID not registered: ${did}` } : {}
  }

  #getAccountStatus(did: string): object {
    return { did, active: !this.inactive.has(did), status: this.inactive.get(did) }
  }

  /** Serves `com.atproto.<method>` to callers who send a valid session token. */
  #addAuthenticatedXrpcRoute(method: string, handle: (call: SignedInCall) => object): void {
    const handler: Handler = (request, response) => {
      const token = request.headers.authorization?.slice('Bearer '.length)
      const session = this.sessions.get(token ?? '')
      if (!session) return createJsonHandler(400, { error: 'InvalidToken' })(request, response)
      const { repo, collection, rkey, record } = JSON.parse(request.body.toString() || '{}')
      return handle({ session, record, uri: `at://${repo}/${collection}/${rkey}` })
    }
    this.routes.set(`/xrpc/com.atproto.${method}`, handler)
  }
}
