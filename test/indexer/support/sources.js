import { once } from 'node:events'
import { createServer } from 'node:http'
import { WebSocketServer } from 'ws'
import { commitBody, frame } from './repo.js'

/** A stream on loopback. It replays what is after a cursor, and with none it starts live. */
class StandIn {
  /** `[position, frame]`, oldest first. */
  log = []
  /** The query of each connection so far. */
  connections = []
  /** XRPC method → function of the query that gives the answer. */
  methods = new Map()
  /** Called with each new socket, before the replay. */
  onConnect

  async start(t, options) {
    const server = createServer((request, response) => {
      const { pathname, searchParams } = new URL(request.url, this.origin)
      const body = this.methods.get(pathname.replace('/xrpc/com.atproto.', ''))?.(searchParams)
      response.writeHead(body ? 200 : 404).end(JSON.stringify(body ?? {}))
    })
    this.sockets = new WebSocketServer({ server, ...options })
    this.sockets.on('connection', (socket, request) => {
      const query = new URL(request.url, this.origin).searchParams
      this.connections.push(query)
      socket.on('error', () => {})
      this.onConnect?.(socket, query)
      const cursor = Number(query.get('cursor') ?? Number.POSITIVE_INFINITY)
      for (const [position, data] of this.log) if (position > cursor) socket.send(data)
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
      return [this.#micros, JSON.stringify({ did, time_us: this.#micros, kind, [kind]: body })]
    })
  }
}

export const SOURCES = [Firehose, Jetstream]
