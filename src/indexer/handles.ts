import { Resolver } from 'node:dns/promises'
import { mayBePublicHost } from '../lib/http/addresses.js'
import { type Fetch, FetchError, fetchJsonObject } from '../lib/http/fetch.js'
import { classifyFailure, lookUpIgnoringPermanentFailure } from './failures.js'

/**
 * Returns the DID that a handle resolves to, or undefined if it resolves to none. Throws if the
 * lookup fails for a reason that may be temporary, such as a timeout.
 */
export type ResolveHandle = (handle: string) => Promise<string | undefined>

type Dns = Pick<Resolver, 'resolveTxt' | 'resolve4' | 'resolve6'>

/**
 * Top-level domains that atproto does not allow in a handle. The domains of private networks, such
 * as `.local`, are not allowed either, but are checked separately.
 */
const BARRED_DOMAINS = /\.(alt|example|invalid|onion)$/

const WELL_KNOWN = { maxBytes: 2048, maxRedirects: 3, headers: { accept: 'text/plain' } }

/** Creates a resolver that asks a server's `com.atproto.identity.resolveHandle`. */
export function createXrpcHandleResolver(fetch: Fetch, origin: string): ResolveHandle {
  return async (handle) => {
    const url = `${origin}/xrpc/com.atproto.identity.resolveHandle?handle=${handle}`
    try {
      const { did } = await fetchJsonObject(fetch, url)
      return typeof did === 'string' ? did : undefined
    } catch (error) {
      // The reference PDS answers a plain 400 for a handle that does not resolve.
      const isPlainRefusal = error instanceof FetchError && error.status === 400
      if (isPlainRefusal || classifyFailure(error).kind === 'gone') return undefined
      throw error
    }
  }
}

/**
 * Creates a resolver that finds a handle's DID without a helper service. It reads the handle's
 * `_atproto` DNS record first. If that gives no DID, it fetches `/.well-known/atproto-did`.
 */
export function createDnsAndHttpsHandleResolver(
  fetch: Fetch,
  dns: Dns = new Resolver({ timeout: 1000, tries: 2 }),
): ResolveHandle {
  async function resolveHandleByDns(handle: string): Promise<string | undefined> {
    const records = await dns.resolveTxt(`_atproto.${handle}`).catch(treatMissingDnsNameAsEmpty)
    const texts = records.map((chunks) => chunks.join('').trim())
    const dids = texts.filter((text) => text.startsWith('did=')).map((text) => text.slice(4).trim())
    // If the TXT records name different DIDs, none of those DIDs is accepted.
    return new Set(dids).size === 1 ? dids[0] : undefined
  }

  async function hasIpAddress(handle: string): Promise<boolean> {
    const [ipv4, ipv6] = await Promise.all([
      dns.resolve4(handle).catch(treatMissingDnsNameAsEmpty),
      dns.resolve6(handle).catch(treatMissingDnsNameAsEmpty),
    ])
    return ipv4.length > 0 || ipv6.length > 0
  }

  async function resolveHandleByHttps(handle: string): Promise<string | undefined> {
    const url = `https://${handle}/.well-known/atproto-did`
    const response = await lookUpIgnoringPermanentFailure(() => fetch(url, WELL_KNOWN)).catch(
      async (error) => {
        // The fetch failed. If the handle has no IP address, it cannot serve the file at all, so the
        // result is "no DID". Otherwise its server may only be down, so the error is passed on.
        if (!(error instanceof FetchError) || (await hasIpAddress(handle))) throw error
      },
    )
    if (!response) return undefined
    const { status, body } = response
    if (status === 429 || status >= 500) {
      throw new FetchError('unreachable', `${url} answered ${status}`)
    }
    return status < 300 ? Buffer.from(body).toString().trim() : undefined
  }

  return async (handle) => {
    if (!mayBePublicHost(handle) || BARRED_DOMAINS.test(handle)) return undefined
    const [dnsAnswer] = await Promise.allSettled([resolveHandleByDns(handle)])
    if (dnsAnswer.status === 'fulfilled') return dnsAnswer.value ?? resolveHandleByHttps(handle)
    // The DNS lookup failed, so try the well-known file. If that gives no DID either, throw: the
    // handle may still be valid through a DNS record that could not be read.
    const did = await resolveHandleByHttps(handle)
    if (did === undefined) throw dnsAnswer.reason
    return did
  }
}

/**
 * Handles the error of a DNS lookup. Returns an empty list if the name or the record does not
 * exist. For any other error, throws a `FetchError` that marks the failure as temporary.
 */
function treatMissingDnsNameAsEmpty(error: NodeJS.ErrnoException): never[] {
  if (error.code === 'ENOTFOUND' || error.code === 'ENODATA') return []
  throw new FetchError('unreachable', `DNS gave no answer: ${error.message}`)
}
