import { isDid } from '@atproto/did'
import { createInvalidRequestError } from '../request-errors.js'

const NAME = /^[a-z\d](?:[a-z\d-]{0,59}[a-z\d])?$/i
const HOST_NAME = /^[a-z\d-]+(?:\.[a-z\d-]+)*$/i
const PROFILE_URI = /^at:\/\/([^/]+)(?:\/social\.coves\.community\.profile\/self)?\/?$/

/** Identifies a community by the value of one of its unique columns. */
export type Reference = { by: 'did' | 'handle' | 'name_key'; value: string }

/** Returns a new community's name, trimmed. Throws a 400 if the name cannot be part of a handle. */
export function parseCommunityName(text: string): string {
  const name = text.trim()
  if (NAME.test(name)) return name
  throw createInvalidRequestError('name must be 1 to 61 ASCII letters, digits and inner hyphens')
}

/** Builds a community's handle, such as `c-gaming.coves.social`. */
export function buildCommunityHandle(name: string, domain: string): string {
  return `c-${name}.${domain}`.toLowerCase()
}

/** Turns the handle `c-gaming.coves.social` into `!gaming@coves.social`. */
export function toDisplayHandle(handle: string): string {
  return `!${handle.slice('c-'.length).replace('.', '@')}`
}

/**
 * Splits a community's lower-case handle, such as `c-gaming.coves.social`, into its name (`gaming`)
 * and domain (`coves.social`). Returns undefined for any other text.
 */
export function parseCommunityHandle(handle: string): { name: string; domain: string } | undefined {
  const [, name = '', domain = ''] = /^c-([^.]+)\.(.+)$/.exec(handle) ?? []
  return NAME.test(name) && HOST_NAME.test(domain) ? { name, domain } : undefined
}

/**
 * Parses text that identifies a community: a DID, a handle, `name@domain`, a profile's AT URI, or
 * the bare name of a community on this server. Returns undefined for any other text.
 */
export function tryParseCommunityIdentifier(text: string): Reference | undefined {
  const reference = PROFILE_URI.exec(text.trim())?.[1] ?? text.trim()
  // The prefix is checked first because `isDid` is slow for text that is not a DID.
  if (reference.startsWith('did:') && isDid(reference)) return { by: 'did', value: reference }
  const [, name, domain] = /^[!@]?([^@.]+)@(.+)$/.exec(reference) ?? []
  const value = name ? `c-${name}.${domain}` : reference.replace(/^[!@]/, '')
  if (!HOST_NAME.test(value)) return undefined
  return { by: value.includes('.') ? 'handle' : 'name_key', value: value.toLowerCase() }
}

/** Parses a request's `community` parameter. Throws a 400 if it cannot identify a community. */
export function parseCommunityIdentifier(text: string): Reference {
  const reference = tryParseCommunityIdentifier(text)
  if (reference) return reference
  throw createInvalidRequestError(
    "community must be a DID, a handle, a name, name@domain or its profile's URI",
  )
}
