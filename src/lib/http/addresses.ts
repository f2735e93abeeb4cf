// Which IP addresses and hosts are public, and how clients' addresses are grouped for rate limits.
import type { LookupAddress } from 'node:dns'
import { Resolver } from 'node:dns/promises'
import type { LookupFunction } from 'node:net'
import ipaddr from 'ipaddr.js'
import { FETCH_TIMING, FetchError } from './fetch.js'

const parseRange = (cidr: string) => ipaddr.IPv6.parseCIDR(cidr)

const GLOBAL_IPV6 = parseRange('2000::/3')
/**
 * The IPv6 ranges that translators use to stand for IPv4 addresses: NAT64's (RFC 6052) and SIIT's
 * (RFC 2765). The last four bytes of such an IPv6 address are the IPv4 address.
 */
const TRANSLATED = ['64:ff9b::/96', '::ffff:0:0:0/96'].map(parseRange)
const IPV4_COMPATIBLE = parseRange('::/96')
const LOCAL_NAT64 = parseRange('64:ff9b:1::/48')
const SIX_TO_FOUR = parseRange('2002::/16')
const TEREDO = parseRange('2001::/32')

const LAST_FOUR_BYTES = [12, 13, 14, 15]
/**
 * The positions of the four bytes that hold an IPv4 address inside a NAT64 IPv6 address. There is
 * one list for each of the prefix lengths /48, /56, /64 and /96 (RFC 6052 §2.2).
 */
const NAT64_LAYOUTS = [[6, 7, 9, 10], [7, 9, 10, 11], [9, 10, 11, 12], LAST_FOUR_BYTES]

/**
 * Whether an IP address is a unicast address on the public internet. An IPv6 address that leads to
 * an IPv4 address, through a translator or a tunnel, is judged by that IPv4 address.
 */
export function isPublicAddress(address: string): boolean {
  if (!ipaddr.isValid(address)) return false
  const ip = ipaddr.process(address)
  if (ip instanceof ipaddr.IPv4) return isUnicast(ip)
  const embedded = findEmbeddedIPv4(ip)
  if (embedded.length > 0) return embedded.every(isUnicast)
  // ISATAP tunnels IPv6 over IPv4. Its addresses have an ordinary IPv6 prefix, and end in 5efe
  // followed by an IPv4 address (RFC 5214 §6.1). That IPv4 address must be public too.
  const isIsatap = ip.parts[5] === 0x5efe && (ip.parts[4] === 0 || ip.parts[4] === 0x200)
  if (isIsatap && !isUnicast(buildIPv4FromBytesAt(ip.toByteArray(), LAST_FOUR_BYTES))) return false
  return isUnicast(ip) && ip.match(GLOBAL_IPV6)
}

function isUnicast(ip: ipaddr.IPv4 | ipaddr.IPv6): boolean {
  return ip.range() === 'unicast'
}

/** Returns every IPv4 address that packets for this IPv6 address may be delivered to. */
function findEmbeddedIPv4(ip: ipaddr.IPv6): ipaddr.IPv4[] {
  const bytes = ip.toByteArray()
  if (isTranslatedFromIPv4(ip) || ip.match(IPV4_COMPATIBLE))
    return [buildIPv4FromBytesAt(bytes, LAST_FOUR_BYTES)]
  if (ip.match(SIX_TO_FOUR)) return [buildIPv4FromBytesAt(bytes, [2, 3, 4, 5])]
  if (ip.match(TEREDO)) {
    // A Teredo tunnel address contains two IPv4 addresses (RFC 4380 §4): the Teredo server's, and
    // the client's with its bits inverted.
    const flipped = bytes.map((byte) => byte ^ 0xff)
    return [
      buildIPv4FromBytesAt(bytes, [4, 5, 6, 7]),
      buildIPv4FromBytesAt(flipped, LAST_FOUR_BYTES),
    ]
  }
  if (ip.match(LOCAL_NAT64)) {
    // In this NAT64 range, the position of the IPv4 address depends on a prefix length that each
    // network chooses (RFC 8215), so every possible position is read. A result whose first byte is
    // 0 is dropped as padding, because no IPv4 destination starts with 0.
    const readings = NAT64_LAYOUTS.map((layout) => buildIPv4FromBytesAt(bytes, layout))
    return readings.filter(({ octets }) => octets[0] !== 0)
  }
  return []
}

function isTranslatedFromIPv4(ip: ipaddr.IPv6): boolean {
  return TRANSLATED.some((range) => ip.match(range))
}

function buildIPv4FromBytesAt(bytes: number[], positions: number[]): ipaddr.IPv4 {
  return new ipaddr.IPv4(positions.map((position) => bytes[position] as number))
}

/**
 * Whether a URL's host could be on the public internet, judging only by its text. A host name that
 * passes here is checked again when the socket connects, by the IP addresses that it resolves to.
 */
export function mayBePublicHost(hostname: string): boolean {
  const host = hostname.replace(/^\[|\]$|\.+$/g, '')
  if (ipaddr.isValid(host)) return isPublicAddress(host)
  return host.includes('.') && !/\.(localhost|local|internal|arpa)$/.test(host)
}

/**
 * Parses a client's IP address as a socket or a proxy reports it. Some proxies add brackets or a
 * port, which are removed. Returns undefined if the text is not an IP address.
 */
export function parseIpAddressIgnoringPort(
  text: string | undefined,
): ipaddr.IPv4 | ipaddr.IPv6 | undefined {
  if (text === undefined) return undefined
  if (ipaddr.isValid(text)) return ipaddr.process(text)
  const bare = text.replace(/:\d+$/, '').replace(/^\[(.*)\]$/, '$1')
  return ipaddr.isValid(bare) ? ipaddr.process(bare) : undefined
}

/**
 * Returns the key under which rate limits count a client's IP address. An IPv4 address is its own
 * key. An IPv6 address is reduced to its /64 network, because one customer of an internet provider
 * usually has a whole /64. An invalid address gives the key `unknown`.
 */
export function getRateLimitKeyForIp(address: string | undefined): string {
  const ip = parseIpAddressIgnoringPort(address)
  if (!ip) return 'unknown'
  if (ip instanceof ipaddr.IPv4) return ip.toString()
  // Behind an IPv4-to-IPv6 translator, all IPv4 clients arrive from the same /64. So that they do
  // not share one limit, the key is the IPv4 address inside the IPv6 address.
  if (isTranslatedFromIPv4(ip))
    return buildIPv4FromBytesAt(ip.toByteArray(), LAST_FOUR_BYTES).toString()
  return `${new ipaddr.IPv6([...ip.parts.slice(0, 4), 0, 0, 0, 0])}/64`
}

/** Returns a request's URL without its query string. */
export function stripQueryString(url: string): string {
  const end = url.indexOf('?')
  return end < 0 ? url : url.slice(0, end)
}

/** A function that returns a host name's IP addresses, or an empty list if it has none. */
export type ResolveHost = (hostname: string) => Promise<string[]>

/**
 * Creates a function that resolves host names by querying DNS directly. `dns.lookup` is not used,
 * because it runs on a small thread pool, and one unresponsive name server could block every
 * thread.
 */
export function createDnsResolver(): ResolveHost {
  const resolver = new Resolver({ timeout: FETCH_TIMING.dnsTimeoutMs, tries: 2 })
  return async (hostname) => {
    // Many hosts have only IPv4 or only IPv6 addresses, so a query that fails is ignored.
    const answers = await Promise.allSettled([
      resolver.resolve4(hostname),
      resolver.resolve6(hostname),
    ])
    return answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : []))
  }
}

/**
 * Creates a `lookup` function for sockets, which fails unless all of a host's IP addresses are
 * public. The socket connects to the very addresses that were checked, so an attacker cannot swap
 * in a private address with a second DNS answer (DNS rebinding).
 */
export function createPublicOnlyDnsLookup(resolve: ResolveHost): LookupFunction {
  async function resolvePublicAddressesOrThrow(
    hostname: string,
  ): Promise<[LookupAddress, ...LookupAddress[]]> {
    const addresses = await resolve(hostname)
    if (!addresses.every(isPublicAddress)) {
      throw new FetchError('forbidden', `${hostname} resolves to an address that is not public`)
    }
    const [first, ...rest] = addresses.map((address) => ({
      address,
      family: address.includes(':') ? 6 : 4,
    }))
    if (!first) throw new FetchError('unreachable', `${hostname} does not resolve`)
    return [first, ...rest]
  }
  return (hostname, options, callback) => {
    resolvePublicAddressesOrThrow(hostname).then(
      (all) => (options.all ? callback(null, all) : callback(null, all[0].address, all[0].family)),
      (error) => callback(error, []),
    )
  }
}
