import { isDid } from '@atproto/did'
import { invalidRequest, XrpcError } from '../lib/errors.js'

const NAME = /^[a-z\d](?:[a-z\d-]{0,59}[a-z\d])?$/i
const HOST_NAME = /^[a-z\d-]+(?:\.[a-z\d-]+)*$/i
const PROFILE_URI = /^at:\/\/([^/]+)(?:\/social\.coves\.community\.profile\/self)?\/?$/

/** Where to look for a community: by one of its unique columns. */
export type Reference = { by: 'did' | 'handle' | 'name_key'; value: string }

export function parseName(text: string): string {
  const name = text.trim()
  if (NAME.test(name)) return name
  throw invalidRequest('name must be 1 to 61 ASCII letters, digits and inner hyphens')
}

export function handleOf(name: string, domain: string): string {
  return `c-${name}.${domain}`.toLowerCase()
}

/** `c-gaming.coves.social` as `!gaming@coves.social`. */
export function displayHandleOf(handle: string): string {
  return `!${handle.slice('c-'.length).replace('.', '@')}`
}

/** The name and domain in a community's handle, which is in lower case. */
export function splitHandle(handle: string): { name: string; domain: string } | undefined {
  const [, name = '', domain = ''] = /^c-([^.]+)\.(.+)$/.exec(handle) ?? []
  return NAME.test(name) && HOST_NAME.test(domain) ? { name, domain } : undefined
}

/** Undefined if the text is no kind of reference. A bare name is one of this instance's. */
export function readReference(text: string): Reference | undefined {
  const reference = PROFILE_URI.exec(text.trim())?.[1] ?? text.trim()
  // `isDid` says no by catching an error, which is slow.
  if (reference.startsWith('did:') && isDid(reference)) return { by: 'did', value: reference }
  const [, name, domain] = /^[!@]?([^@.]+)@(.+)$/.exec(reference) ?? []
  const value = name ? `c-${name}.${domain}` : reference.replace(/^[!@]/, '')
  if (!HOST_NAME.test(value)) return undefined
  return { by: value.includes('.') ? 'handle' : 'name_key', value: value.toLowerCase() }
}

export function parseReference(text: string): Reference {
  const reference = readReference(text)
  if (reference) return reference
  throw invalidRequest(
    "community must be a DID, a handle, a name, name@domain or its profile's URI",
  )
}

export function nameTaken(): XrpcError {
  return new XrpcError(409, 'NameTaken', 'A community with this name already exists')
}
