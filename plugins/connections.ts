// The server's side of an HTTP connection: its limits, which proxies it trusts, and its port.
import { STATUS_CODES } from 'node:http'
import type { Socket } from 'node:net'
import type { FastifyHttpOptions, FastifyInstance, RawServerDefault } from 'fastify'
import ipaddr from 'ipaddr.js'
import type { Config } from '../src/config.js'
import { describeRootCause, OperatorError } from '../src/lib/errors.js'
import { parseForwardedAddress } from '../src/lib/http/addresses.js'

const MAX_HEADER_BYTES = 16 * 1024

/** How long a client may take to send a request. */
export const REQUEST_TIMING = { headersMs: 10_000, wholeRequestMs: 30_000, checkEveryMs: 1000 }

/** Returns Fastify's options for connections. */
export function getConnectionOptions({ keepAliveTimeoutMs, proxies }: Config) {
  return {
    http: {
      maxHeaderSize: MAX_HEADER_BYTES,
      headersTimeout: REQUEST_TIMING.headersMs,
      connectionsCheckingInterval: REQUEST_TIMING.checkEveryMs,
    },
    requestTimeout: REQUEST_TIMING.wholeRequestMs,
    keepAliveTimeout: keepAliveTimeoutMs,
    trustProxy: createProxyCheck(proxies),
    // A request that arrives while the server closes can still be served, so it gets no 503.
    return503OnClosing: false,
    clientErrorHandler: answerParserError,
  } satisfies FastifyHttpOptions<RawServerDefault>
}

/**
 * Creates the function that tells Fastify whether a hop is one of the operator's proxies. Fastify
 * asks from the nearest hop outwards, and takes the first that is not one for the client.
 */
function createProxyCheck(proxies: Config['proxies']) {
  if (proxies === 0) return false
  if (typeof proxies === 'number') return (_address: string, hop: number) => hop < proxies
  const ranges = proxies.map(parseRange)
  return (text: string) => {
    const address = parseForwardedAddress(text)
    return ranges.some(
      ([base, bits]) => address?.kind() === base.kind() && address.match(base, bits),
    )
  }
}

/** Parses an address or a CIDR range. One that is IPv4 written as IPv6 becomes plain IPv4. */
function parseRange(text: string): [base: ipaddr.IPv4 | ipaddr.IPv6, bits: number] {
  const [address = '', prefix] = text.split('/')
  const writtenBits = ipaddr.parse(address).kind() === 'ipv4' ? 32 : 128
  const hostBits = writtenBits - Number(prefix ?? writtenBits)
  const base = hostBits <= 32 ? ipaddr.process(address) : ipaddr.parse(address)
  return [base, (base.kind() === 'ipv4' ? 32 : 128) - hostBits]
}

/**
 * Returns the address to listen on for `HOST`. For the name `localhost`, Fastify would start a
 * second server, to which the limits and the orderly shutdown would not apply.
 */
export function toListenAddress(host: string): string {
  return host === 'localhost' ? '127.0.0.1' : host
}

/** Opens the app's port. `portSetting` is the name of the setting that an error tells to check. */
export async function listen(
  app: FastifyInstance,
  host: string,
  port: number,
  portSetting: string,
): Promise<void> {
  await app.ready()
  try {
    await app.listen({ host: toListenAddress(host), port })
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).syscall) throw error
    throw new OperatorError(
      `HOST and ${portSetting} cannot be listened on: ${describeRootCause(error)}`,
    )
  }
}

function describeParserError(code: string | undefined) {
  if (code === 'HPE_HEADER_OVERFLOW') {
    const message = `The headers must not exceed ${MAX_HEADER_BYTES} bytes`
    return { status: 431, error: 'HeadersTooLarge', message }
  }
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') {
    const { headersMs, wholeRequestMs } = REQUEST_TIMING
    const message = `Send the headers within ${headersMs / 1000} s, and the whole request within ${wholeRequestMs / 1000} s`
    return { status: 408, error: 'RequestTimeout', message }
  }
  return { status: 400, error: 'InvalidRequest', message: 'The request is not valid HTTP' }
}

/** Sends an XRPC error for input that Node's HTTP parser rejects, and closes the connection. */
function answerParserError({ code }: NodeJS.ErrnoException, socket: Socket): void {
  const { status, error, message } = describeParserError(code)
  const body = JSON.stringify({ error, message })
  const head = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
    'content-type: application/json; charset=utf-8',
    `content-length: ${body.length}`,
    'access-control-allow-origin: *',
    'connection: close',
  ]
  if (socket.writable) socket.write(`${head.join('\r\n')}\r\n\r\n${body}`)
  socket.destroy()
}
