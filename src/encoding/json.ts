export type JsonObject = Record<string, unknown>

const MAX_DEPTH = 32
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
    if (nestsTooDeep(text)) throw new JsonError(`must not nest deeper than ${MAX_DEPTH} levels`)
    value = JSON.parse(text)
  } catch (error) {
    throw error instanceof JsonError ? error : new JsonError('must be valid JSON')
  }
  if (!isObject(value)) throw new JsonError('must be a JSON object')
  return value
}

/** Looks before parsing, so that megabytes of brackets never become objects. */
function nestsTooDeep(text: string): boolean {
  if (text.length < 4096 && !MANY_BRACKETS.test(text)) return false
  let depth = 0
  let inString = false
  for (let i = 0; i < text.length; i++) {
    const char = text[i]
    if (inString) {
      if (char === '\\') i++
      else if (char === '"') inString = false
    } else if (char === '"') inString = true
    else if (char === '}' || char === ']') depth--
    else if ((char === '{' || char === '[') && ++depth > MAX_DEPTH) return true
  }
  return false
}
