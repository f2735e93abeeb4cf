import { once } from 'node:events'
import { connect, createServer } from 'node:net'

const DEFAULT_PORTS = { 'postgres:': 5432, 'postgresql:': 5432, 'redis:': 6379 }

/** Stands between the server and a store, so that a test can take the store away. */
export class FaultProxy {
  #state = 'up'
  #links = new Set()
  /** How often a client has spoken after an answer. */
  roundTrips = 0
  /** How long each new connection waits before it carries anything, as with a store that is waking. */
  delayMs = 0

  /** Afterwards `url` reaches the same store through the proxy. */
  async start(t, storeUrl) {
    const url = new URL(storeUrl)
    const store = { host: url.hostname, port: url.port || DEFAULT_PORTS[url.protocol] }
    const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) =>
      this.delayMs
        ? setTimeout(
            () => this.#accept(client, store),
            this.delayMs,
            client.on('error', () => {}),
          )
        : this.#accept(client, store),
    )
    await once(server.listen(0, '127.0.0.1'), 'listening')
    t.teardown(() => {
      this.drop()
      server.close()
    })
    url.host = `127.0.0.1:${server.address().port}`
    this.url = url.href
    return this
  }

  get connections() {
    return this.#links.size
  }

  /** Cuts every connection, and each new one. */
  drop() {
    this.#state = 'down'
    for (const link of this.#links) link.cut()
  }

  /** Connections stay open, and never carry anything again: not even their closing. */
  hang() {
    this.#state = 'hung'
    for (const link of this.#links) link.isHung = true
  }

  /** New connections work. */
  restore() {
    this.#state = 'up'
  }

  #accept(client, store) {
    const ends = this.#state === 'up' ? [client, connect({ ...store, noDelay: true })] : [client]
    const cut = () => {
      this.#links.delete(link)
      for (const end of ends) end.destroy()
    }
    const link = { cut, isHung: this.#state === 'hung' }
    this.#links.add(link)
    for (const [index, end] of ends.entries()) {
      const other = ends[1 - index]
      end.on('data', (bytes) => link.isHung || other?.write(bytes))
      end.on('data', () => {
        if (end === client && link.lastSpeaker !== client) this.roundTrips++
        link.lastSpeaker = end
      })
      end.on('end', () => link.isHung || other?.end())
      end.on('error', () => {}).on('close', () => link.isHung || cut())
    }
    if (this.#state === 'down') cut()
  }
}
