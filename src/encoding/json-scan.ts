const MAX_DEPTH = 32
/** Strings and punctuation. Millions of small values would take seconds to build. */
const MAX_MARKS = 100_000
const LONG_STRING = 64 * 1024
const MANY_BRACKETS = new RegExp(`^(?:[^[{]*[[{]){${MAX_DEPTH + 1}}`)

/** Its message completes a sentence such as "The body …" and quotes none of the input. */
export class JsonError extends Error {}

/**
 * Looks before parsing, so that megabytes of brackets never become objects.
 * Gives the start and the end of each long string that follows a colon.
 */
export function scan(text: string): [number, number][] {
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
