import { once } from 'node:events'
import { createServer } from 'node:http'
import { WebSocketServer } from 'ws'
import { queryOf } from '../../helpers/loopback.js'
import { sized } from '../../helpers/size.js'
import { commitBody, frame } from './repo.js'

/** A stream on loopback. It replays what is after a cursor, and with none it starts live. */
class StandIn {
  /** `[position, frame]`, oldest first. */
  log = []
  /** The query of each connection so far. */
  connections = []
  /** XRPC method → function of the query that gives the answer, or else a status. */
  methods = new Map()
  /** Called with each new socket, before the replay. */
  onConnect
  /** Given the query, may return `[status, headers, body]` to refuse the handshake. */
  refuse

  async start(t, options) {
    const server = createServer((request, response) => {
      const { pathname, searchParams } = new URL(request.url, this.origin)
      const body = this.methods.get(pathname.replace('/xrpc/com.atproto.', ''))?.(searchParams)
      const isStatus = typeof body !== 'object'
      response.writeHead(isStatus ? (body ?? 404) : 200).end(JSON.stringify(isStatus ? {} : body))
    })
    const verifyClient = ({ req }, done) => {
      const hasPath = this.paths.includes(req.url.split('?')[0])
      const [status, headers, body] = hasPath ? (this.refuse?.(queryOf(req)) ?? []) : [404]
      done(!status, status, JSON.stringify(body), headers)
    }
    this.sockets = new WebSocketServer({ server, verifyClient, ...options })
    this.sockets.on('connection', (socket, request) => {
      const query = queryOf(request)
      this.connections.push(query)
      socket.on('error', () => {})
      this.onConnect?.(socket, query)
      const cursor = Number(query.get('cursor') ?? Number.POSITIVE_INFINITY)
      for (const entry of this.log) if (this.isReplayed(entry, cursor)) socket.send(entry[1])
    })
    await once(server.listen(0, '127.0.0.1'), 'listening')
    this.origin = `http://127.0.0.1:${server.address().port}`
    this.url = this.origin.replace('http', 'ws')
    t.teardown(() => {
      this.drop()
      server.close().closeAllConnections()
    })
    return this
  }

  isReplayed([position], cursor) {
    return position > cursor
  }

  get position() {
    return this.log.at(-1)?.[0]
  }

  /** Sends without remembering. */
  send(data) {
    for (const socket of this.sockets.clients) socket.send(data)
  }

  drop() {
    for (const socket of this.sockets.clients) socket.terminate()
  }

  /** Takes a commit of a `Repo`, or `{kind, did, …}`. Returns the frames that it sent. */
  async emit(event) {
    const entries = await this.entriesOf(event)
    this.log.push(...entries)
    for (const [, data] of entries) this.send(data)
    return entries.map(([, data]) => data)
  }
}

export class Firehose extends StandIn {
  paths = ['/xrpc/com.atproto.sync.subscribeRepos']
  seq = 0

  get env() {
    return { FIREHOSE_URL: this.url }
  }

  async entriesOf({ kind, time = new Date().toISOString(), ...event }) {
    const body = kind === 'commit' ? await commitBody(event) : event
    const seq = ++this.seq
    return [[seq, frame(`#${kind}`, { ...body, seq, time })]]
  }
}

export class Jetstream extends StandIn {
  paths = ['/subscribe']
  #micros = 0

  get env() {
    return { JETSTREAM_URL: `${this.url}/subscribe` }
  }

  entriesOf({ kind, did, ...event }) {
    const bodies = event.ops?.map(({ action: operation, path, cid }) => {
      const [collection, rkey] = path.split('/')
      const record = event.writes[path] ?? undefined
      return { rev: event.rev, operation, collection, rkey, cid: cid?.$link, record }
    })
    return (bodies ?? [{ did, ...event }]).map((body) => {
      this.#micros = Math.max(this.#micros + 2, Date.now() * 1000)
      return this.entryOf({ did, time_us: this.#micros, kind, [kind]: body })
    })
  }

  entryOf(event) {
    return [event.time_us, JSON.stringify(event)]
  }
}

/** The `/subscribe` of Jetstream's second version, which numbers its events. */
export class NumberedJetstream extends Jetstream {
  seq = 0

  entryOf(event) {
    // The filter leaves holes.
    this.seq += 7
    return [this.seq, JSON.stringify(this.messageOf(event)), event.time_us]
  }

  messageOf(event) {
    return { ...event, cursor: this.seq }
  }

  isReplayed([seq, , micros], cursor) {
    return (cursor >= 1e15 ? micros : seq) >= cursor
  }
}

const V2 = 'network.bsky.jetstream.subscribeEvents'

export class JetstreamV2 extends NumberedJetstream {
  paths = [`/xrpc/${V2}`]
  refuse = (query) => (query.has('wantedCollections') ? [400] : undefined)

  get env() {
    return { JETSTREAM_URL: `${this.url}/xrpc/${V2}` }
  }

  messageOf({ time_us, kind, commit, ...rest }) {
    const time = new Date(time_us / 1000).toISOString()
    const payload = { $type: `${V2}#${kind}`, seq: this.seq, time, ...rest, ...commit }
    return { $type: 'message', payload }
  }
}

export const ALL_SOURCES = [Firehose, Jetstream, JetstreamV2]
/** Jetstream's endpoints differ only in framing and cursors, so a quick run takes one of them. */
export const SOURCES = sized([Firehose, JetstreamV2], ALL_SOURCES)
