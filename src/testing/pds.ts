import { Key } from './key.js'
import { type Handler, queryOf, Site, status } from './site.js'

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
      .set('/xrpc/com.atproto.sync.getRepoStatus', (request) =>
        this.#statusOf(queryOf(request).get('did') ?? ''),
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
