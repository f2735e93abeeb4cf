import type { LookupAddress } from 'node:dns'
import { Resolver } from 'node:dns/promises'
import type { LookupFunction } from 'node:net'
import ipaddr from 'ipaddr.js'
import { FetchError } from './fetch.js'

const GLOBAL_IPV6 = ipaddr.parseCIDR('2000::/3')

export function isPublicAddress(address: string): boolean {
  if (!ipaddr.isValid(address)) return false
  const ip = ipaddr.process(address)
  return ip.range() === 'unicast' && (ip.kind() === 'ipv4' || ip.match(GLOBAL_IPV6))
}

/** Whether a URL's host may be public. For a name, the connect-time lookup has the last word. */
export function mayBePublicHost(hostname: string): boolean {
  const host = hostname.replace(/^\[|\]$|\.+$/g, '')
  if (ipaddr.isValid(host)) return isPublicAddress(host)
  return host.includes('.') && !/\.(localhost|local|internal|arpa)$/.test(host)
}

/** The unit that per-address limits count: an IPv4 address, or an IPv6 /64. */
export function addressGroup(address: string | undefined): string {
  // Some proxies append the client's port.
  const bare = address?.replace(/^\[(.*)\](:\d+)?$|^([\d.]+):\d+$/, '$1$3') ?? ''
  if (!ipaddr.isValid(bare)) return 'unknown'
  const ip = ipaddr.process(bare)
  if (!(ip instanceof ipaddr.IPv6)) return ip.toString()
  return `${new ipaddr.IPv6([...ip.parts.slice(0, 4), 0, 0, 0, 0])}/64`
}

/** A request's URL without its query. */
export function pathOf(url: string): string {
  const end = url.indexOf('?')
  return end < 0 ? url : url.slice(0, end)
}

export type ResolveHost = (hostname: string) => Promise<string[]>

/** Asks DNS directly. `dns.lookup` uses a few threads, which one hung name server can fill. */
export function dnsResolver(): ResolveHost {
  const resolver = new Resolver({ timeout: 1000, tries: 2 })
  return async (hostname) => {
    const answers = await Promise.allSettled([
      resolver.resolve4(hostname),
      resolver.resolve6(hostname),
    ])
    return answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : []))
  }
}

/** Checks the very addresses that the socket will dial, so DNS rebinding gains nothing. */
export function publicLookup(resolve: ResolveHost): LookupFunction {
  async function lookup(hostname: string): Promise<[LookupAddress, ...LookupAddress[]]> {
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
    lookup(hostname).then(
      (all) => (options.all ? callback(null, all) : callback(null, all[0].address, all[0].family)),
      (error) => callback(error, []),
    )
  }
}
