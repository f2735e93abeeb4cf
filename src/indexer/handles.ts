import { Resolver } from 'node:dns/promises'
import { mayBePublicHost } from '../lib/http/addresses.js'
import { type Fetch, FetchError, fetchDocument } from '../lib/http/fetch.js'

/** The DID that a handle names, or undefined if it names none. Throws if that is not known now. */
export type ResolveHandle = (handle: string) => Promise<string | undefined>

type Dns = Pick<Resolver, 'resolveTxt' | 'resolve4' | 'resolve6'>

/** The handle specification bars these, besides the private ones that the address guard knows. */
const BARRED_DOMAINS = /\.(alt|example|invalid|onion)$/

const WELL_KNOWN = { maxBytes: 2048, maxRedirects: 3, headers: { accept: 'text/plain' } }

/** Asks a service that answers `com.atproto.identity.resolveHandle`. */
export function serviceResolver(fetch: Fetch, origin: string): ResolveHandle {
  return async (handle) => {
    const url = `${origin}/xrpc/com.atproto.identity.resolveHandle?handle=${handle}`
    const did = (await unlessRefused(() => fetchDocument(fetch, url, {}, [400, 404])))?.did
    return typeof did === 'string' ? did : undefined
  }
}

/** The handle specification's two methods: a DNS record, which wins, and a well-known file. */
export function directResolver(
  fetch: Fetch,
  dns: Dns = new Resolver({ timeout: 1000, tries: 2 }),
): ResolveHandle {
  async function byDns(handle: string): Promise<string | undefined> {
    const records = await dns.resolveTxt(`_atproto.${handle}`).catch(noneIfAbsent)
    const dids = records.flatMap((chunks) => /^did=\s*(.*)/.exec(chunks.join('').trim())?.[1] ?? [])
    return new Set(dids).size === 1 ? dids[0] : undefined
  }

  async function hasAddress(handle: string): Promise<boolean> {
    const lookups = [dns.resolve4(handle), dns.resolve6(handle)]
    return (await Promise.all(lookups.map((each) => each.catch(noneIfAbsent)))).flat().length > 0
  }

  async function byHttps(handle: string): Promise<string | undefined> {
    const url = `https://${handle}/.well-known/atproto-did`
    const response = await unlessRefused(() => fetch(url, WELL_KNOWN)).catch(async (error) => {
      // A name with no address has no file, which is not an outage.
      if (await hasAddress(handle)) throw error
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
    const record = byDns(handle)
    // While DNS is silent the file may still say yes, but it cannot say no.
    return (await record.catch(() => undefined)) ?? (await byHttps(handle)) ?? record
  }
}

function noneIfAbsent(error: NodeJS.ErrnoException): never[] {
  if (error.code === 'ENOTFOUND' || error.code === 'ENODATA') return []
  throw error
}

/** Undefined if the answer is a definite no. Throws if there is no answer now. */
export async function unlessRefused<T>(lookUp: () => T | Promise<T>): Promise<T | undefined> {
  try {
    return await lookUp()
  } catch (error) {
    const { problem } = error as { problem?: string }
    if (problem === 'invalid' || problem === 'forbidden') return undefined
    throw error
  }
}
