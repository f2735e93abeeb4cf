// Parsers for the values of settings.
import { existsSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { isDid } from '@atproto/did'
import ipaddr from 'ipaddr.js'
import { normalizeIssuerUrl } from '../auth/identity/issuer-url.js'
import { splitConnectionUrl } from '../database/connection-url.js'
import type { DatabaseLocation } from '../database/database.js'

/** Turns the text of a setting into its value, or throws `InvalidValue`. */
export type Parser<T> = ((text: string) => T) & { isList?: boolean }

/**
 * The error that a parser throws for a setting's invalid value. The message says what was expected,
 * such as "true or false", and is shown after "<SETTING> must be".
 */
export class InvalidValue extends Error {}

function throwInvalidValue(what: string): never {
  throw new InvalidValue(what)
}

export const parseText: Parser<string> = (value) => value

export const parseBoolean: Parser<boolean> = (value) => {
  if (/^(true|1)$/i.test(value)) return true
  if (/^(false|0)$/i.test(value)) return false
  return throwInvalidValue('true or false')
}

/**
 * Parses the value of `NODE_ENV` or `ENV`. Returns true for "prod" or "production", and false for
 * any other value.
 */
export const isProductionName: Parser<boolean> = (value) => /^prod(uction)?$/i.test(value)

/** Creates a parser for the whole numbers from `min` to `max`. */
export function createIntegerParser(min: number, max: number): Parser<number> {
  return (value) => {
    const isInRange = /^\d+$/.test(value) && Number(value) >= min && Number(value) <= max
    return isInRange ? Number(value) : throwInvalidValue(`a whole number from ${min} to ${max}`)
  }
}

export const parseCount = createIntegerParser(0, 1_000_000_000)

/** Creates a parser that accepts one of the given words, in upper or lower case. */
export function createChoiceParser<T extends string>(choices: readonly T[]): Parser<T> {
  return (value) =>
    choices.find((choice) => choice === value.toLowerCase()) ??
    throwInvalidValue(`one of ${choices.join(', ')}`)
}

/** Creates a parser for a comma-separated list with at least one item. */
export function createListParser<T>(parseItem: Parser<T>): Parser<T[]> {
  function parseList(value: string): T[] {
    const items = value.split(',').flatMap((part) => part.trim() || [])
    if (items.length === 0) throwInvalidValue('a comma-separated list')
    try {
      return items.map((item) => parseItem(item))
    } catch (error) {
      if (!(error instanceof InvalidValue)) throw error
      return throwInvalidValue(`a comma-separated list, each item ${error.message}`)
    }
  }
  return Object.assign(parseList, { isList: true })
}

export const parseDid: Parser<string> = (value) =>
  isDid(value) ? value : throwInvalidValue('a DID, such as did:web:coves.social')

/**
 * The longest domain under which communities can have handles. A handle is `<label>.<domain>` and
 * has at most 253 characters, of which the label and the dot take up to 64.
 */
const MAX_DOMAIN_LENGTH = 189

export const parseHostName: Parser<string> = (value) => {
  const hasValidLabels = value
    .split('.')
    .every((label) => /^(?!-)[a-z\d-]{1,63}(?<!-)$/i.test(label))
  return hasValidLabels && value.length <= MAX_DOMAIN_LENGTH
    ? value.toLowerCase()
    : throwInvalidValue('a host name, such as coves.social')
}

export const parseListenHost: Parser<string> = (value) =>
  /^[\w.:%-]+$/.test(value) ? value : throwInvalidValue('a host name or an IP address')

export const parseBaseUrl: Parser<string> = (value) =>
  normalizeIssuerUrl(value) ?? throwInvalidValue('an http or https URL with no query or password')

export const parseOrigin: Parser<string> = (value) => {
  const url = parseBaseUrl(value)
  return url === new URL(url).origin ? url : throwInvalidValue('a URL with no path')
}

/**
 * Parses a WebSocket URL. An `http` or `https` URL is converted to `ws` or `wss`, because a relay's
 * address is usually written as an https URL.
 */
function parseAsWebSocketUrl(value: string): URL | undefined {
  if (!/^(ws|http)s?:\/\/[^\s#@]+$/i.test(value) || !URL.canParse(value)) return undefined
  return new URL(value.replace(/^http/i, 'ws'))
}

/** Parses the URL of a relay's or a PDS's firehose, and returns its `ws` or `wss` origin. */
export const parseFirehoseUrl: Parser<string> = (value) => {
  const url = parseAsWebSocketUrl(value.replace(/\/xrpc\/com\.atproto\.sync\.subscribeRepos$/, ''))
  return url?.pathname === '/' && !url.search
    ? url.origin
    : throwInvalidValue('the ws or wss origin of a relay or PDS, such as wss://bsky.network')
}

/**
 * Parses the URL of a Jetstream server, and returns it as a `ws` or `wss` URL. The URL needs no
 * path: if it has none, one is chosen when connecting.
 */
export const parseJetstreamUrl: Parser<string> = (value) => {
  const url =
    parseAsWebSocketUrl(value) ??
    throwInvalidValue("a Jetstream's ws or wss URL, such as wss://jetstream.us-east.bsky.network")
  return url.href
}

export const parseDatabaseUrl: Parser<DatabaseLocation> = (value) => {
  const path = /^sqlite:(?:\/\/)?(.+)$/.exec(value)?.[1]
  if (path) return { dialect: 'sqlite', path: expandHomeFolder(path) }
  if (/^postgres(ql)?:\/\//.test(value)) return { dialect: 'postgres', url: value }
  return throwInvalidValue('sqlite:<path> or a postgres:// URL')
}

/**
 * Replaces a leading `~` in a path with the home folder. Releases up to 0.3.0 did not do so, and
 * stored the database in a folder literally named `~`. If the database file exists in such a
 * folder, the path is left unchanged, so that its data is not lost.
 */
function expandHomeFolder(path: string): string {
  return /^~[/\\]/.test(path) && !existsSync(path) ? join(homedir(), path.slice(2)) : path
}

export const parseRedisUrl: Parser<string> = (value) =>
  /^rediss?:\/\//.test(value) && URL.canParse(splitConnectionUrl(value).address)
    ? value
    : throwInvalidValue('a redis:// or rediss:// URL')

export const parseEncryptionKey: Parser<Buffer> = (value) =>
  /^[\w+/-]{43}=?$/.test(value)
    ? Buffer.from(value, 'base64')
    : throwInvalidValue('32 bytes in base64; make one with: openssl rand -base64 32')

/**
 * Parses `TRUST_PROXY`. Returns either the number of proxies in front of the server, or a list of
 * the proxies' addresses and CIDR ranges.
 */
export const parseProxies: Parser<number | string[]> = (value) => {
  if (/^(true|false)$/i.test(value)) return Number(parseBoolean(value))
  if (/^\d$/.test(value)) return Number(value)
  const ranges = value.split(',').map((range) => range.trim())
  const isIpAddressOrCidr = (range: string) =>
    /[.:]/.test(range) && (ipaddr.isValid(range) || ipaddr.isValidCIDR(range))
  return ranges.every(isIpAddressOrCidr)
    ? ranges
    : throwInvalidValue('true, false, a number of proxies, or their addresses or CIDR ranges')
}
