import { once } from 'node:events'
import { connect } from 'node:net'

const TIMEOUT_MS = 120_000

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
  const sockets = Array.from({ length: connections }, () =>
    connect({ host: '127.0.0.1', port, noDelay: true }),
  )
  const timer = setTimeout(
    () => sockets[0].destroy(new Error('the round took too long')),
    TIMEOUT_MS,
  )
  try {
    await Promise.all(sockets.map((socket) => once(socket, 'connect')))
    const startedAt = performance.now()
    await Promise.all(sockets.map((socket, first) => drive(socket, requests, first, connections)))
    return (requests.length * 1000) / (performance.now() - startedAt)
  } finally {
    clearTimeout(timer)
    for (const socket of sockets) socket.destroy()
  }
}

function drive(socket, requests, first, stride) {
  return new Promise((resolve, reject) => {
    let index = first
    let answer = ''
    const next = () => (index < requests.length ? socket.write(requests[index]) : resolve())
    socket.on('error', reject).on('close', () => reject(new Error('the server hung up')))
    socket.on('data', (chunk) => {
      answer += chunk.latin1Slice()
      const bodyAt = answer.indexOf('\r\n\r\n') + 4
      if (bodyAt < 4 || answer.length < bodyAt + Number(/content-length: (\d+)/i.exec(answer)?.[1]))
        return
      if (!answer.startsWith('HTTP/1.1 200')) return reject(new Error(`not a 200:\n${answer}`))
      answer = ''
      index += stride
      next()
    })
    next()
  })
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)]
}
