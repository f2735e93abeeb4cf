import { isDid } from '@atproto/did'
import { invalidRequest, XrpcError } from '../errors.js'

const NAME = /^[a-z\d](?:[a-z\d-]{0,59}[a-z\d])?$/i
const HOST_NAME = /^[a-z\d-]+(?:\.[a-z\d-]+)*$/i

/** Where to look for a community: by one of its two unique columns. */
export type Reference = { by: 'did' | 'handle'; value: string }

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

export function parseReference(text: string): Reference {
  const reference = text.trim()
  if (isDid(reference)) return { by: 'did', value: reference }
  const [, name, domain] = /^!([^@.]+)@(.+)$/.exec(reference) ?? []
  const handle = name ? `c-${name}.${domain}` : reference.replace(/^@/, '')
  if (HOST_NAME.test(handle)) return { by: 'handle', value: handle.toLowerCase() }
  throw invalidRequest('community must be a DID, a handle, or !name@domain')
}

export function nameTaken(): XrpcError {
  return new XrpcError(409, 'NameTaken', 'A community with this name already exists')
}
