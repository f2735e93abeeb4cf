import { isAscii } from 'node:buffer'
import { randomUUID } from 'node:crypto'
import { JsonError, scan } from './json-scan.js'

export { JsonError }

export type JsonObject = Record<string, unknown>

const LARGE_BYTES = 1024 * 1024
/** A backslash, or a control character, which JSON forbids. */
const ESCAPED = /[^ -[\]-\x7f]/

const utf8 = new TextDecoder('utf-8', { fatal: true })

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
  scan(text)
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
  for (const [start, end] of scan(raw)) {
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
