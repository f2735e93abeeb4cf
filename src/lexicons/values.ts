import type { LexString } from '@atproto/lexicon'
import { parse, stringify } from 'bcp-47'
import { cutText } from '../encoding/graphemes.js'
import { invalidRequest } from '../errors.js'
import { type Field, resolve } from './index.js'

const BOOLEANS = new Map(Object.entries({ true: true, false: false, 1: true, 0: false }))
const MAX_LANGUAGE_LENGTH = 64

/**
 * The canonical form of a value that can mean only one thing, such as `"4"` or `Public`.
 * Any other is returned as it is, for the validator to refuse by name.
 */
export function understand(name: string, given: unknown, field: Field): unknown {
  if (field.type === 'string') return typeof given === 'string' ? text(name, given, field) : given
  const value = typeof given === 'string' ? given.trim() : given
  if (field.type === 'boolean' && typeof value !== 'object') {
    return BOOLEANS.get(String(value).toLowerCase()) ?? value
  }
  if (field.type === 'integer') {
    const number = typeof value === 'string' && /^[+-]?\d+(\.0+)?$/.test(value) ? +value : value
    // A short page loses nothing, since the cursor leads to the rest.
    const most = name === 'limit' ? field.maximum : undefined
    return most && typeof number === 'number' ? Math.min(number, most) : number
  }
  if (
    field.type === 'array' &&
    Array.isArray(value) &&
    value.length <= (field.maxLength ?? Infinity)
  ) {
    return value.map((item, index) => understand(`${name}/${index}`, item, resolve(field.items)))
  }
  return value
}

function text(name: string, value: string, field: LexString): string {
  // PostgreSQL cannot store a NUL, and CBOR cannot encode half a surrogate pair.
  if (value.includes('\0') || !value.isWellFormed()) {
    throw invalidRequest(`${name} must be valid Unicode text with no NUL character`)
  }
  // The validator counts to the end, in quadratic time on Node 20. This stops at the limit.
  const head = value.slice(0, field.maxLength)
  if (field.maxGraphemes && cutText(head, field.maxGraphemes, Infinity) !== head) {
    throw invalidRequest(`${name} must not be longer than ${field.maxGraphemes} graphemes`)
  }
  if (field.enum && !field.enum.includes(value)) {
    const wanted = value.trim().toLowerCase()
    return field.enum.find((choice) => choice.toLowerCase() === wanted) ?? wanted
  }
  // A language that an empty string removes cannot declare the format.
  if (field.format === 'language' || name === 'language') return canonicalLanguage(value)
  return field.format ? value.trim() : value
}

/** `en_us` as `en-US`. RFC 5646 §2.1.1: case carries no meaning, but the validator heeds it. */
export function canonicalLanguage(value: string): string {
  if (value.length > MAX_LANGUAGE_LENGTH) return value
  const tag = value.trim().replaceAll('_', '-')
  return stringify(parse(tag, { normalize: false })) || tag
}
