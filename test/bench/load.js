import { once } from 'node:events'
import { connect } from 'node:net'

const TIMEOUT_MS = 230_000
const SCRATCH = Buffer.alloc(256 * 1024)

export function httpRequest(path, headers = {}, body = undefined) {
  const all = { host: 'localhost', ...headers }
  if (body)
    Object.assign(all, { 'content-type': 'application/json', 'content-length': body.length })
  const lines = Object.entries(all).map(([name, value]) => `${name}: ${value}\r\n`)
  return Buffer.from(
    `${body ? 'POST' : 'GET'} ${path} HTTP/1.1\r\n${lines.join('')}\r\n${body ?? ''}`,
  )
}

/**
 * Sends ready-made requests to a loopback port and returns how many were answered a second.
 * Connection c sends requests c, c + connections, … in order, one at a time.
 * A generator that builds each request as it goes is slower than the servers measured here.
 */
export async function send(port, requests, connections) {
  const readers = []
  const sockets = Array.from({ length: connections }, (_, index) => {
    const onread = { buffer: SCRATCH, callback: (length) => void readers[index](length) }
    return connect({ host: '127.0.0.1', port, noDelay: true, onread })
  })
  const timer = setTimeout(
    () => sockets[0].destroy(new Error('the round took too long')),
    TIMEOUT_MS,
  )
  try {
    await Promise.all(sockets.map((socket) => once(socket, 'connect')))
    const startedAt = performance.now()
    await Promise.all(
      sockets.map((socket, first) => drive(socket, requests, first, connections, readers)),
    )
    return (requests.length * 1000) / (performance.now() - startedAt)
  } finally {
    clearTimeout(timer)
    for (const socket of sockets) socket.destroy()
  }
}

/** Reads each answer's head, and only counts its body, so that a large one costs the generator little. */
function drive(socket, requests, first, stride, readers) {
  return new Promise((resolve, reject) => {
    let index = first
    let missing = 0
    const next = () => (index < requests.length ? socket.write(requests[index]) : resolve())
    socket.on('error', reject).on('close', () => reject(new Error('the server hung up')))
    readers[first] = (length) => {
      if (missing === 0) {
        const head = SCRATCH.latin1Slice(0, Math.min(length, 1024))
        if (!head.startsWith('HTTP/1.1 200')) return reject(new Error(`not a 200:\n${head}`))
        missing = head.indexOf('\r\n\r\n') + 4 + Number(/content-length: (\d+)/i.exec(head)?.[1])
      }
      missing -= length
      if (missing > 0) return
      if (missing !== 0) return reject(new Error('an answer had another length than it said'))
      index += stride
      next()
    }
    next()
  })
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)]
}
