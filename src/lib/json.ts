import { isAscii } from 'node:buffer'
import { randomUUID } from 'node:crypto'

export type JsonObject = Record<string, unknown>

const MAX_DEPTH = 32
/** Strings and punctuation. Millions of small values would take seconds to build. */
const MAX_MARKS = 100_000
const LONG_STRING = 64 * 1024
const MANY_BRACKETS = new RegExp(`^(?:[^[{]*[[{]){${MAX_DEPTH + 1}}`)
const LARGE_BYTES = 1024 * 1024
/** A backslash, or a control character, which JSON forbids. */
const ESCAPED = /[^ -[\]-\x7f]/

const utf8 = new TextDecoder('utf-8', { fatal: true })

/** Its message completes a sentence such as "The body …" and quotes none of the input. */
export class JsonError extends Error {}

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** The one parser for JSON that a stranger wrote: tokens, bodies and fetched documents. */
export function parseJsonObject(source: string | Uint8Array): JsonObject {
  let value: unknown
  try {
    if (typeof source === 'string') value = parse(source)
    else value = source.length < LARGE_BYTES ? parse(utf8.decode(source)) : parseLarge(source)
  } catch (error) {
    throw error instanceof JsonError ? error : new JsonError('must be valid JSON')
  }
  if (!isObject(value)) throw new JsonError('must be a JSON object')
  return value
}

function parse(text: string): unknown {
  scanJson(text)
  return JSON.parse(text)
}

/**
 * Parses around the long ASCII strings, which are images. Decoding and parsing would each copy
 * them onto the heap, which is slow to collect them. Node keeps large Latin-1 text outside it.
 */
function parseLarge({ buffer, byteOffset, length }: Uint8Array): unknown {
  const bytes = Buffer.from(buffer, byteOffset, length)
  const raw = bytes.toString('latin1')
  const setAside = new Map<unknown, string>()
  let text = ''
  let from = 0
  for (const [start, end] of scanJson(raw)) {
    if (!isAscii(bytes.subarray(start, end))) continue
    const [standIn, content] = [randomUUID(), raw.slice(start, end)]
    setAside.set(
      standIn,
      ESCAPED.test(content) ? JSON.parse(raw.slice(start - 1, end + 1)) : content,
    )
    text += utf8.decode(bytes.subarray(from, start)) + standIn
    from = end
  }
  text += utf8.decode(bytes.subarray(from))
  return JSON.parse(text, (_key, value) => setAside.get(value) ?? value)
}

/**
 * Looks before parsing, so that megabytes of brackets never become objects.
 * Gives the start and the end of each long string that follows a colon.
 */
export function scanJson(text: string): [number, number][] {
  const long: [number, number][] = []
  if (text.length < 4096 && !MANY_BRACKETS.test(text)) return long
  const marks = /["[\]{},:]/g
  let mark: string | undefined
  for (let count = 1, depth = 0; marks.test(text); count++) {
    const start = marks.lastIndex
    const isValue = mark === ':'
    mark = text[start - 1]
    if (mark === '"') {
      const end = endOfString(text, start)
      if (isValue && end - start >= LONG_STRING) long.push([start, end])
      marks.lastIndex = end + 1
    } else if (mark === '}' || mark === ']') depth--
    else if ((mark === '{' || mark === '[') && ++depth > MAX_DEPTH) {
      throw new JsonError(`must not nest deeper than ${MAX_DEPTH} levels`)
    }
    if (count > MAX_MARKS) throw new JsonError('has too many values')
  }
  return long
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
