import { Resolver } from 'node:dns/promises'
import { mayBePublicHost } from '../lib/http/addresses.js'
import { type Fetch, FetchError, fetchDocument } from '../lib/http/fetch.js'
import { classifyFailure, findUnlessRefused } from './failures.js'

/**
 * Returns the DID that a handle names, or undefined if it names none. Throws if there is no answer.
 */
export type ResolveHandle = (handle: string) => Promise<string | undefined>

type Dns = Pick<Resolver, 'resolveTxt' | 'resolve4' | 'resolve6'>

/** The handle specification forbids these endings, as well as those of private host names. */
const BARRED_DOMAINS = /\.(alt|example|invalid|onion)$/

const WELL_KNOWN = { maxBytes: 2048, maxRedirects: 3, headers: { accept: 'text/plain' } }

/** Creates a resolver that asks a server's `com.atproto.identity.resolveHandle`. */
export function createServiceResolver(fetch: Fetch, origin: string): ResolveHandle {
  return async (handle) => {
    const url = `${origin}/xrpc/com.atproto.identity.resolveHandle?handle=${handle}`
    try {
      const { did } = await fetchDocument(fetch, url)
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
 * Creates a resolver that uses the specification's methods: a DNS record, or else a well-known
 * file.
 */
export function createDirectResolver(
  fetch: Fetch,
  dns: Dns = new Resolver({ timeout: 1000, tries: 2 }),
): ResolveHandle {
  async function resolveByDns(handle: string): Promise<string | undefined> {
    const records = await dns.resolveTxt(`_atproto.${handle}`).catch(ignoreMissingName)
    const texts = records.map((chunks) => chunks.join('').trim())
    const dids = texts.filter((text) => text.startsWith('did=')).map((text) => text.slice(4).trim())
    // Records that name different DIDs confirm none of them.
    return new Set(dids).size === 1 ? dids[0] : undefined
  }

  async function hasAddress(handle: string): Promise<boolean> {
    const [ipv4, ipv6] = await Promise.all([
      dns.resolve4(handle).catch(ignoreMissingName),
      dns.resolve6(handle).catch(ignoreMissingName),
    ])
    return ipv4.length > 0 || ipv6.length > 0
  }

  async function resolveByHttps(handle: string): Promise<string | undefined> {
    const url = `https://${handle}/.well-known/atproto-did`
    const response = await findUnlessRefused(() => fetch(url, WELL_KNOWN)).catch(async (error) => {
      // A name that has no address has no file either, so the failure is not an outage.
      if (!(error instanceof FetchError) || (await hasAddress(handle))) throw error
    })
    if (!response) return undefined
    const { status, body } = response
    if (status === 429 || status >= 500) {
      throw new FetchError('unreachable', `${url} answered ${status}`)
    }
    return status < 300 ? Buffer.from(body).toString().trim() : undefined
  }

  return async (handle) => {
    if (!mayBePublicHost(handle) || BARRED_DOMAINS.test(handle)) return undefined
    const [dnsAnswer] = await Promise.allSettled([resolveByDns(handle)])
    if (dnsAnswer.status === 'fulfilled') return dnsAnswer.value ?? resolveByHttps(handle)
    // While DNS does not answer, the file can confirm the handle but its absence proves nothing.
    const did = await resolveByHttps(handle)
    if (did === undefined) throw dnsAnswer.reason
    return did
  }
}

/**
 * Turns DNS's "no such name" into an empty list of records, and any other failure into an outage.
 */
function ignoreMissingName(error: NodeJS.ErrnoException): never[] {
  if (error.code === 'ENOTFOUND' || error.code === 'ENODATA') return []
  throw new FetchError('unreachable', `DNS gave no answer: ${error.message}`)
}
