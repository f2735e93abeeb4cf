import { isValidLanguage } from '@atproto/syntax'
import { parse } from 'bcp-47'

/** The longest tag that `create` and `update` take. */
const MAX_LENGTH = 64

/**
 * Tells whether current atproto validators accept this value as a `language`. They want more than
 * well-formed BCP 47: the first subtag is two or three lower-case letters, which rules out
 * `English`, and no variant or extension is repeated. A client that validates answers throws on
 * any other value, so none may be served or published.
 */
export function isAcceptedLanguage(value: unknown): value is string {
  // The release of @atproto/syntax that has the stricter rules does not run on Node 20.
  if (typeof value !== 'string' || value.length > MAX_LENGTH || !isValidLanguage(value))
    return false
  // A private-use tag starts with "x-", and some grandfathered tags with "i-".
  if (!/^([a-z]{2,3}|[ix])(-|$)/.test(value)) return false
  const tag = parse(value, { normalize: false })
  if (!tag) return false
  // An irregular grandfathered tag has no subtags to repeat.
  if (!('variants' in tag)) return true
  const singletons = tag.extensions.map(({ singleton }) => singleton)
  return !hasRepeats(tag.variants) && !hasRepeats(singletons)
}

function hasRepeats(subtags: string[]): boolean {
  return new Set(subtags.map((subtag) => subtag.toLowerCase())).size < subtags.length
}
