// Configures the server's HTTP connections: size and time limits, which proxies are trusted, and
// the port to listen on.
import { STATUS_CODES } from 'node:http'
import type { Socket } from 'node:net'
import type { FastifyHttpOptions, FastifyInstance, RawServerDefault } from 'fastify'
import ipaddr from 'ipaddr.js'
import type { Config } from '../src/config.js'
import { describeRootCause, OperatorError } from '../src/lib/errors.js'
import { parseIpAddressIgnoringPort } from '../src/lib/http/addresses.js'

const MAX_HEADER_BYTES = 16 * 1024

/**
 * How long a client may take to send a request's headers and the whole request, and how often Node
 * checks these two time limits.
 */
export const REQUEST_TIMING = { headersMs: 10_000, wholeRequestMs: 30_000, checkEveryMs: 1000 }

/** Returns the Fastify options that set header limits, timeouts and trusted proxies. */
export function buildHttpServerOptions({ keepAliveTimeoutMs, proxies }: Config) {
  return {
    http: {
      maxHeaderSize: MAX_HEADER_BYTES,
      headersTimeout: REQUEST_TIMING.headersMs,
      connectionsCheckingInterval: REQUEST_TIMING.checkEveryMs,
    },
    requestTimeout: REQUEST_TIMING.wholeRequestMs,
    keepAliveTimeout: keepAliveTimeoutMs,
    trustProxy: createTrustProxyOption(proxies),
    // By default, Fastify answers 503 to a request that arrives during shutdown. Turn that off,
    // because this server can still handle such a request.
    return503OnClosing: false,
    clientErrorHandler: sendParserErrorAndCloseSocket,
  } satisfies FastifyHttpOptions<RawServerDefault>
}

/**
 * Creates Fastify's `trustProxy` option, which says whether an address belongs to one of the
 * operator's proxies. Fastify checks the connection's address first, and then `X-Forwarded-For`
 * from right to left. The first address that is not a proxy counts as the client's.
 */
function createTrustProxyOption(proxies: Config['proxies']) {
  if (proxies === 0) return false
  if (typeof proxies === 'number') return (_address: string, hop: number) => hop < proxies
  const ranges = proxies.map(parseAddressRange)
  return (text: string) => {
    const address = parseIpAddressIgnoringPort(text)
    return ranges.some(
      ([base, bits]) => address?.kind() === base.kind() && address.match(base, bits),
    )
  }
}

/**
 * Parses an IP address or a CIDR range into a base address and a prefix length. An IPv4-mapped
 * range becomes plain IPv4: `::ffff:10.0.0.0/104` gives `10.0.0.0/8`.
 */
function parseAddressRange(text: string): [base: ipaddr.IPv4 | ipaddr.IPv6, bits: number] {
  const [address = '', prefix] = text.split('/')
  const writtenBits = ipaddr.parse(address).kind() === 'ipv4' ? 32 : 128
  const hostBits = writtenBits - Number(prefix ?? writtenBits)
  const base = hostBits <= 32 ? ipaddr.process(address) : ipaddr.parse(address)
  return [base, (base.kind() === 'ipv4' ? 32 : 128) - hostBits]
}

/**
 * Returns the address to listen on, with `localhost` replaced by `127.0.0.1`. Given `localhost`,
 * Fastify would start one HTTP server for IPv4 and one for IPv6. This project's connection limits
 * and graceful shutdown would apply to only one of the two.
 */
export function mapLocalhostToIpv4(host: string): string {
  return host === 'localhost' ? '127.0.0.1' : host
}

/**
 * Starts listening on the host and port. If that fails, the error tells the operator which settings
 * to check. The `portSetting` parameter names the environment variable that sets the port, such as
 * `METRICS_PORT`.
 */
export async function startListeningOnPort(
  app: FastifyInstance,
  host: string,
  port: number,
  portSetting: string,
): Promise<void> {
  await app.ready()
  try {
    await app.listen({ host: mapLocalhostToIpv4(host), port })
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).syscall) throw error
    throw new OperatorError(
      `HOST and ${portSetting} cannot be listened on: ${describeRootCause(error)}`,
    )
  }
}

function mapParserErrorToResponse(code: string | undefined) {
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
function sendParserErrorAndCloseSocket({ code }: NodeJS.ErrnoException, socket: Socket): void {
  const { status, error, message } = mapParserErrorToResponse(code)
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
