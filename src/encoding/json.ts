export type JsonObject = Record<string, unknown>

const MAX_DEPTH = 32
/** Strings, brackets and commas. Millions of small values would take seconds to build. */
const MAX_MARKS = 100_000
const MANY_BRACKETS = new RegExp(`^(?:[^[{]*[[{]){${MAX_DEPTH + 1}}`)

/** Its message completes a sentence such as "The body …" and quotes none of the input. */
export class JsonError extends Error {}

const utf8 = new TextDecoder('utf-8', { fatal: true })

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** The one parser for JSON that a stranger wrote: tokens, bodies and fetched documents. */
export function parseJsonObject(source: string | Uint8Array): JsonObject {
  let value: unknown
  try {
    const text = typeof source === 'string' ? source : utf8.decode(source)
    if (text.length >= 4096 || MANY_BRACKETS.test(text)) checkShape(text)
    value = JSON.parse(text)
  } catch (error) {
    throw error instanceof JsonError ? error : new JsonError('must be valid JSON')
  }
  if (!isObject(value)) throw new JsonError('must be a JSON object')
  return value
}

/** Looks before parsing, so that megabytes of brackets never become objects. */
function checkShape(text: string): void {
  let depth = 0
  const marks = /["[\]{},]/g
  for (let count = 0; marks.test(text); count++) {
    const mark = text[marks.lastIndex - 1]
    if (mark === '"') marks.lastIndex = endOfString(text, marks.lastIndex) + 1
    else if (mark === '}' || mark === ']') depth--
    else if (mark !== ',' && ++depth > MAX_DEPTH) {
      throw new JsonError(`must not nest deeper than ${MAX_DEPTH} levels`)
    }
    if (count > MAX_MARKS)
      throw new JsonError(`must not have over ${MAX_MARKS} strings, brackets and commas`)
  }
}

function endOfString(text: string, start: number): number {
  const quote = text.indexOf('"', start)
  if (quote < 0) return text.length
  // The quick way, which megabytes of base64 take.
  if (text[quote - 1] !== '\\') return quote
  let at = start
  while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1
  return at
}
