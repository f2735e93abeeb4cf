// Parsers for the values of settings.
import { existsSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { isDid } from '@atproto/did'
import ipaddr from 'ipaddr.js'
import { parseIssuer } from '../auth/identity/issuer-url.js'
import { splitConnectionUrl } from '../database/connection-url.js'
import type { DatabaseLocation } from '../database/database.js'

/** Turns the text of a setting into its value, or throws `InvalidValue`. */
export type Parser<T> = ((text: string) => T) & { isList?: boolean }

/** Its message completes the sentence "NAME must be …". */
export class InvalidValue extends Error {}

function throwExpected(what: string): never {
  throw new InvalidValue(what)
}

export const parseText: Parser<string> = (value) => value

export const parseBoolean: Parser<boolean> = (value) => {
  if (/^(true|1)$/i.test(value)) return true
  if (/^(false|0)$/i.test(value)) return false
  return throwExpected('true or false')
}

/** Accepts the name of any environment, and gives whether that is production. */
export const isProductionName: Parser<boolean> = (value) => /^prod(uction)?$/i.test(value)

/** Creates a parser for the whole numbers from `min` to `max`. */
export function createIntegerParser(min: number, max: number): Parser<number> {
  return (value) => {
    const isInRange = /^\d+$/.test(value) && Number(value) >= min && Number(value) <= max
    return isInRange ? Number(value) : throwExpected(`a whole number from ${min} to ${max}`)
  }
}

export const parseCount = createIntegerParser(0, 1_000_000_000)

/** Creates a parser that accepts one of these words, in any case. */
export function createChoiceParser<T extends string>(choices: readonly T[]): Parser<T> {
  return (value) =>
    choices.find((choice) => choice === value.toLowerCase()) ??
    throwExpected(`one of ${choices.join(', ')}`)
}

/** Creates a parser for a comma-separated list with at least one item. */
export function createListParser<T>(parseItem: Parser<T>): Parser<T[]> {
  function parseList(value: string): T[] {
    const items = value.split(',').flatMap((part) => part.trim() || [])
    if (items.length === 0) throwExpected('a comma-separated list')
    try {
      return items.map((item) => parseItem(item))
    } catch (error) {
      if (!(error instanceof InvalidValue)) throw error
      return throwExpected(`a comma-separated list, each item ${error.message}`)
    }
  }
  return Object.assign(parseList, { isList: true })
}

export const parseDid: Parser<string> = (value) =>
  isDid(value) ? value : throwExpected('a DID, such as did:web:coves.social')

/** A handle has at most 253 characters, and a community's own label and its dot take up to 64. */
const MAX_DOMAIN_LENGTH = 189

export const parseHostName: Parser<string> = (value) => {
  const hasValidLabels = value
    .split('.')
    .every((label) => /^(?!-)[a-z\d-]{1,63}(?<!-)$/i.test(label))
  return hasValidLabels && value.length <= MAX_DOMAIN_LENGTH
    ? value.toLowerCase()
    : throwExpected('a host name, such as coves.social')
}

export const parseListenHost: Parser<string> = (value) =>
  /^[\w.:%-]+$/.test(value) ? value : throwExpected('a host name or an IP address')

export const parseBaseUrl: Parser<string> = (value) =>
  parseIssuer(value) ?? throwExpected('an http or https URL with no query or password')

export const parseOrigin: Parser<string> = (value) => {
  const url = parseBaseUrl(value)
  return url === new URL(url).origin ? url : throwExpected('a URL with no path')
}

/** Parses a WebSocket URL. It may start with `http` too, since relays are usually named that way. */
function parseStreamUrl(value: string): URL | undefined {
  if (!/^(ws|http)s?:\/\/[^\s#@]+$/i.test(value) || !URL.canParse(value)) return undefined
  return new URL(value.replace(/^http/i, 'ws'))
}

/** Gives the `ws` or `wss` origin of a relay or a PDS. */
export const parseFirehoseUrl: Parser<string> = (value) => {
  const url = parseStreamUrl(value.replace(/\/xrpc\/com\.atproto\.sync\.subscribeRepos$/, ''))
  return url?.pathname === '/' && !url.search
    ? url.origin
    : throwExpected('the ws or wss origin of a relay or PDS, such as wss://bsky.network')
}

/** Gives the `ws` or `wss` URL of a Jetstream. For a bare origin, the indexer picks the endpoint. */
export const parseJetstreamUrl: Parser<string> = (value) => {
  const url =
    parseStreamUrl(value) ??
    throwExpected("a Jetstream's ws or wss URL, such as wss://jetstream.us-east.bsky.network")
  return url.href
}

export const parseDatabaseUrl: Parser<DatabaseLocation> = (value) => {
  const path = /^sqlite:(?:\/\/)?(.+)$/.exec(value)?.[1]
  if (path) return { dialect: 'sqlite', path: expandHomeFolder(path) }
  if (/^postgres(ql)?:\/\//.test(value)) return { dialect: 'postgres', url: value }
  return throwExpected('sqlite:<path> or a postgres:// URL')
}

/**
 * Replaces a leading `~` with the home folder. Releases up to 0.3.0 made a folder named `~`
 * instead, so a file that exists in such a folder is still used.
 */
function expandHomeFolder(path: string): string {
  return /^~[/\\]/.test(path) && !existsSync(path) ? join(homedir(), path.slice(2)) : path
}

export const parseRedisUrl: Parser<string> = (value) =>
  /^rediss?:\/\//.test(value) && URL.canParse(splitConnectionUrl(value).address)
    ? value
    : throwExpected('a redis:// or rediss:// URL')

export const parseEncryptionKey: Parser<Buffer> = (value) =>
  /^[\w+/-]{43}=?$/.test(value)
    ? Buffer.from(value, 'base64')
    : throwExpected('32 bytes in base64; make one with: openssl rand -base64 32')

/** Gives how many proxies stand in front of the server, or else their addresses and ranges. */
export const parseProxies: Parser<number | string[]> = (value) => {
  if (/^(true|false)$/i.test(value)) return Number(parseBoolean(value))
  if (/^\d$/.test(value)) return Number(value)
  const ranges = value.split(',').map((range) => range.trim())
  const isRange = (range: string) =>
    /[.:]/.test(range) && (ipaddr.isValid(range) || ipaddr.isValidCIDR(range))
  return ranges.every(isRange)
    ? ranges
    : throwExpected('true, false, a number of proxies, or their addresses or CIDR ranges')
}
