import { isDid } from '@atproto/did'
import ipaddr from 'ipaddr.js'
import { parseIssuer } from '../auth/identity/issuer-url.js'
import type { DatabaseLocation } from '../database/database.js'

/** Reads one setting's text. It throws a phrase that completes "NAME must be …". */
export type Parser<T> = (text: string) => T

function expected(what: string): never {
  throw new Error(what)
}

export const text: Parser<string> = (value) => value

export const boolean: Parser<boolean> = (value) =>
  /^(true|1)$/i.test(value) || (/^(false|0)$/i.test(value) ? false : expected('true or false'))

export const production: Parser<boolean> = (value) => /^prod(uction)?$/i.test(value)

export function integer(min: number, max: number): Parser<number> {
  return (value) =>
    /^\d+$/.test(value) && Number(value) >= min && Number(value) <= max
      ? Number(value)
      : expected(`a whole number from ${min} to ${max}`)
}

export function oneOf<T extends string>(choices: readonly T[]): Parser<T> {
  return (value) =>
    choices.find((choice) => choice === value.toLowerCase()) ??
    expected(`one of ${choices.join(', ')}`)
}

export function listOf<T>(item: Parser<T>): Parser<T[]> {
  return (value) => {
    const items = value.split(',').flatMap((part) => part.trim() || [])
    if (items.length === 0) expected('a comma-separated list')
    try {
      return items.map(item)
    } catch (error) {
      return expected(`a comma-separated list, each item ${(error as Error).message}`)
    }
  }
}

export const did: Parser<string> = (value) =>
  isDid(value) ? value : expected('a DID, such as did:web:coves.social')

export const hostName: Parser<string> = (value) =>
  /^(?=.{1,189}$)(?!.*(^|\.)-|.*-(\.|$))[a-z\d-]{1,63}(\.[a-z\d-]{1,63})*$/i.test(value)
    ? value.toLowerCase()
    : expected('a host name, such as coves.social')

export const listenHost: Parser<string> = (value) =>
  /^[\w.:%-]+$/.test(value) ? value : expected('a host name or an IP address')

export const baseUrl: Parser<string> = (value) =>
  parseIssuer(value) ?? expected('an http or https URL with no query or password')

export const origin: Parser<string> = (value) => {
  const url = baseUrl(value)
  return url === new URL(url).origin ? url : expected('a URL with no path')
}

/** Relays are usually named by their https address, which is the same server. */
function streamUrl(value: string): URL | undefined {
  if (!/^(ws|http)s?:\/\/[^\s#@]+$/i.test(value) || !URL.canParse(value)) return undefined
  return new URL(value.replace(/^http/i, 'ws'))
}

/** A `ws` or `wss` origin. */
export const firehoseUrl: Parser<string> = (value) => {
  const url = streamUrl(value.replace(/\/xrpc\/com\.atproto\.sync\.subscribeRepos$/, ''))
  return url?.pathname === '/' && !url.search
    ? url.origin
    : expected('the ws or wss origin of a relay or PDS, such as wss://bsky.network')
}

/** A `ws` or `wss` URL with a path. */
export const jetstreamUrl: Parser<string> = (value) => {
  const url = streamUrl(value) ?? expected("a Jetstream's ws or wss URL, ending in /subscribe")
  if (url.pathname === '/') url.pathname = '/subscribe'
  return url.href
}

export const databaseUrl: Parser<DatabaseLocation> = (value) => {
  const path = /^sqlite:(?:\/\/)?(.+)$/.exec(value)?.[1]
  if (path) return { dialect: 'sqlite', path }
  if (/^postgres(ql)?:\/\//.test(value)) return { dialect: 'postgres', url: value }
  return expected('sqlite:<path> or a postgres:// URL')
}

export const redisUrl: Parser<string> = (value) =>
  /^rediss?:\/\//.test(value) && URL.canParse(value)
    ? value
    : expected('a redis:// or rediss:// URL')

export const encryptionKey: Parser<Buffer> = (value) =>
  /^[\w+/-]{43}=?$/.test(value)
    ? Buffer.from(value, 'base64')
    : expected('32 bytes in base64; make one with: openssl rand -base64 32')

/** How many proxies stand in front of the server, or their addresses. */
export const proxies: Parser<number | string[]> = (value) => {
  if (/^(true|false)$/i.test(value)) return Number(boolean(value))
  if (/^\d$/.test(value)) return Number(value)
  const ranges = value.split(',').map((range) => range.trim())
  const isRange = (range: string) =>
    /[.:]/.test(range) && (ipaddr.isValid(range) || ipaddr.isValidCIDR(range))
  return ranges.every(isRange)
    ? ranges
    : expected('true, false, a number of proxies, or their addresses or CIDR ranges')
}
