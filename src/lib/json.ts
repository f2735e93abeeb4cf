/** A JSON object whose members have not been checked. */
export type JsonObject = Record<string, unknown>

const MAX_DEPTH = 32
/** The limit on strings and punctuation together. Millions of small values take seconds to parse. */
const MAX_TOKENS = 100_000
/** A text that is shorter than this, and has too few brackets to nest deeply, needs no scan. */
const SHORT_TEXT_LENGTH = 4096
const MANY_BRACKETS = new RegExp(`^(?:[^[{]*[[{]){${MAX_DEPTH + 1}}`)

const utf8 = new TextDecoder('utf-8', { fatal: true })

/** Input that cannot be parsed. The message completes "The body …", and quotes none of the input. */
export class JsonError extends Error {}

/** Whether a value is an object, and neither null nor an array. */
export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/**
 * Parses untrusted JSON, such as a token, a request body or a fetched document. Throws a
 * `JsonError` unless it is an object in UTF-8, within the limits on depth and on number of values.
 */
export function parseJsonObject(source: string | Uint8Array): JsonObject {
  let value: unknown
  try {
    const text = typeof source === 'string' ? source : utf8.decode(source)
    if (text.length >= SHORT_TEXT_LENGTH || MANY_BRACKETS.test(text)) checkComplexity(text)
    value = JSON.parse(text)
  } catch (error) {
    // JSON.parse throws a SyntaxError, and the decoder throws a TypeError for invalid UTF-8.
    const { name } = error as Error
    if (name === 'SyntaxError' || name === 'TypeError') throw new JsonError('must be valid JSON')
    throw error
  }
  if (!isObject(value)) throw new JsonError('must be a JSON object')
  return value
}

/** Returns a deep copy of parsed JSON. It is many times faster than `structuredClone`. */
export function copyJson<Value>(value: Value): Value {
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return value.map(copyJson) as Value
  const copy = { ...value }
  for (const name in copy) {
    const member = copy[name]
    if (typeof member === 'object') copy[name] = copyJson(member)
  }
  return copy
}

/** Throws if JSON text nests too deeply or has too many values, before any of them is built. */
function checkComplexity(text: string): void {
  const nextToken = /["[\]{},:]/g
  let depth = 0
  for (let count = 1; nextToken.test(text); count++) {
    const token = text[nextToken.lastIndex - 1]
    if (token === '"') nextToken.lastIndex = findClosingQuote(text, nextToken.lastIndex) + 1
    if (token === '}' || token === ']') depth--
    if (token === '{' || token === '[') depth++
    if (depth > MAX_DEPTH) throw new JsonError(`must not nest deeper than ${MAX_DEPTH} levels`)
    if (count > MAX_TOKENS) throw new JsonError('has too many values')
  }
}

/** Returns the index of the quote that ends the JSON string whose content begins at `start`. */
function findClosingQuote(text: string, start: number): number {
  const firstQuote = text.indexOf('"', start)
  if (firstQuote < 0) return text.length
  // Most strings have no escaped quote, so a long one is not read character by character.
  if (text[firstQuote - 1] !== '\\') return firstQuote
  let index = start
  while (index < text.length && text[index] !== '"') index += text[index] === '\\' ? 2 : 1
  return index
}
