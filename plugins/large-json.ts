// Parses a JSON body that holds megabytes of base64, without copying the base64 onto the JavaScript
// heap. The garbage collector is slow to free such copies, so they would pile up during concurrent
// uploads.
import { isAscii } from 'node:buffer'
import { randomUUID } from 'node:crypto'
import {
  findClosingQuote,
  type JsonObject,
  MAX_JSON_TOKENS,
  parseJsonObject,
} from '../src/lib/json.js'

const LARGE_BODY_BYTES = 1024 * 1024
const LONG_STRING_LENGTH = 64 * 1024
/**
 * The pattern of a backslash or a control character. A JSON string that contains either must go
 * through the JSON parser. Any other ASCII string can be used exactly as it is written.
 */
const NEEDS_PARSING = /[^ -[\]-\x7f]/

/**
 * Parses UTF-8 bytes as a JSON object. In a large body, each long ASCII string is replaced by a
 * placeholder before parsing, and is put back afterwards. This saves memory, because the parser
 * would copy those strings onto the JavaScript heap.
 */
export function parseJsonWithoutCopyingLongStrings(bytes: Buffer): JsonObject {
  if (bytes.length < LARGE_BODY_BYTES) return parseJsonObject(bytes)
  // Decode as Latin-1, because Node stores a large Latin-1 string outside the JavaScript heap.
  // Slices of that string share its memory, so taking them copies nothing.
  const latin1 = bytes.toString('latin1')
  const longStrings = new Map<unknown, unknown>()
  const pieces: Buffer[] = []
  let copiedUpTo = 0
  for (const [start, end] of findLongStringValues(latin1)) {
    if (!isAscii(bytes.subarray(start, end))) continue
    const placeholder = randomUUID()
    longStrings.set(placeholder, unescapeString(latin1.slice(start, end)))
    pieces.push(bytes.subarray(copiedUpTo, start), Buffer.from(placeholder))
    copiedUpTo = end
  }
  if (longStrings.size === 0) return parseJsonObject(bytes)

  const body = parseJsonObject(Buffer.concat([...pieces, bytes.subarray(copiedUpTo)]))
  replacePlaceholders(body, longStrings)
  return body
}

/** Yields the start and end index of each long string value in a JSON text. Keys are skipped. */
function* findLongStringValues(json: string): Generator<[start: number, end: number]> {
  const colon = /\s*:/y
  let quote = json.indexOf('"')
  // The parser refuses a body that has more strings than this, so the search can stop there.
  for (let count = 0; quote >= 0 && count < MAX_JSON_TOKENS; count++) {
    const start = quote + 1
    const end = findClosingQuote(json, start)
    if (end >= json.length) return
    colon.lastIndex = end + 1
    if (end - start >= LONG_STRING_LENGTH && !colon.test(json)) yield [start, end]
    quote = json.indexOf('"', end + 1)
  }
}

/** Returns the value of a JSON string, given the text between its quotes. */
function unescapeString(content: string): unknown {
  return NEEDS_PARSING.test(content) ? parseJsonObject(`{"value":"${content}"}`).value : content
}

function replacePlaceholders(parent: object, replacements: Map<unknown, unknown>): void {
  for (const [key, value] of Object.entries(parent)) {
    if (replacements.has(value)) Reflect.set(parent, key, replacements.get(value))
    else if (typeof value === 'object' && value !== null) replacePlaceholders(value, replacements)
  }
}
