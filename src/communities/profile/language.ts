import { isValidLanguage } from '@atproto/syntax'
import { parse } from 'bcp-47'

/** The maximum length of a community's language tag. */
const MAX_LENGTH = 64

/**
 * Tells whether current atproto validators accept this value as a `language`. They require more
 * than well-formed BCP 47. The first subtag must be two or three lower-case letters, which rules
 * out `English`, and no variant or extension may be repeated. We must never serve or publish
 * another value, because a client that validates responses would throw.
 */
export function isStrictBcp47LanguageTag(value: unknown): value is string {
  // `isValidLanguage` checks only that the tag is well-formed. The stricter rules are written out
  // below, because the release of @atproto/syntax that has them does not run on Node 20.
  if (typeof value !== 'string' || value.length > MAX_LENGTH || !isValidLanguage(value))
    return false
  // The first subtag must be two or three lower-case letters. The exceptions are "x", which starts
  // a private-use tag, and "i", which starts some of BCP 47's legacy ("grandfathered") tags.
  if (!/^([a-z]{2,3}|[ix])(-|$)/.test(value)) return false
  const tag = parse(value, { normalize: false })
  if (!tag) return false
  // A few legacy tags, such as `i-klingon`, are parsed without variants or extensions, so there are
  // no repeats to check for.
  if (!('variants' in tag)) return true
  const singletons = tag.extensions.map(({ singleton }) => singleton)
  return !hasRepeats(tag.variants) && !hasRepeats(singletons)
}

function hasRepeats(subtags: string[]): boolean {
  return new Set(subtags.map((subtag) => subtag.toLowerCase())).size < subtags.length
}
