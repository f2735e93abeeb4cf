/** A JSON object whose members have not been checked. */
export type JsonObject = Record<string, unknown>

const MAX_DEPTH = 32
/**
 * The most strings, brackets, commas and colons that one JSON text may contain in total. There is a
 * limit because a text with millions of small values takes seconds to parse.
 */
export const MAX_JSON_TOKENS = 100_000
/**
 * The length below which a JSON text is parsed without first being scanned for too many values or
 * too much nesting. A shorter text is still scanned if it has many opening brackets.
 */
const SHORT_TEXT_LENGTH = 4096
const MANY_BRACKETS = new RegExp(`^(?:[^[{]*[[{]){${MAX_DEPTH + 1}}`)

const utf8 = new TextDecoder('utf-8', { fatal: true })

/**
 * The error for input that is not acceptable JSON. Its message has no subject, as in "must be valid
 * JSON", so that the caller can put "The body" in front. The message never quotes the input.
 */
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
    if (text.length >= SHORT_TEXT_LENGTH || MANY_BRACKETS.test(text))
      enforceJsonDepthAndTokenLimits(text)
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

/**
 * Throws if JSON text nests too deeply or has too many values. It only scans the text, so that such
 * input is refused before `JSON.parse` spends time and memory on it.
 */
function enforceJsonDepthAndTokenLimits(text: string): void {
  const nextToken = /["[\]{},:]/g
  let depth = 0
  for (let count = 1; nextToken.test(text); count++) {
    const token = text[nextToken.lastIndex - 1]
    if (token === '"') nextToken.lastIndex = findClosingQuote(text, nextToken.lastIndex) + 1
    if (token === '}' || token === ']') depth--
    if (token === '{' || token === '[') depth++
    if (depth > MAX_DEPTH) throw new JsonError(`must not nest deeper than ${MAX_DEPTH} levels`)
    if (count > MAX_JSON_TOKENS) throw new JsonError('has too many values')
  }
}

/**
 * Returns the index of a JSON string's closing quote, given the index just after its opening quote.
 * If the string is never closed, the result is at least `text.length`.
 */
export function findClosingQuote(text: string, start: number): number {
  const firstQuote = text.indexOf('"', start)
  if (firstQuote < 0) return text.length
  // If no backslash precedes the first quote, that quote ends the string. This is the usual case,
  // and it avoids the slower loop below.
  if (text[firstQuote - 1] !== '\\') return firstQuote
  let index = start
  while (index < text.length && text[index] !== '"') index += text[index] === '\\' ? 2 : 1
  return index
}
