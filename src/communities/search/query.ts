// Turns the text that someone searches for into the prefixes to look for in the full-text index.
import { isInScriptWithPrefixParticles, stripLeadingArticle } from './articles.js'
import { normalizeTextForSearch, removeApostrophes } from './fold.js'
import { isSearchableWithoutSymbols, SYMBOL_WORD, spellOutSymbols } from './symbols.js'
import {
  buildHashedIndexEntryForFilter,
  INNER,
  listSubstringsFromEachPosition,
  MIN_INNER_LENGTH,
  PHRASE_LENGTH,
  splitIntoTokens,
} from './words.js'

/**
 * What a search looks for, as groups of alternative prefixes. A community must match every group.
 * It matches a group if one of its indexed words starts with any prefix in that group.
 */
export type Prefixes = string[][]

export interface Query {
  /** How many different words the query has. */
  wordCount: number
  /** The prefixes that find communities containing the query's words as they were typed. */
  exact: Prefixes
  /**
   * The prefixes that find approximate matches, such as a query word without its article (`été` for
   * `l'été`). Undefined if they would be the same as the prefixes for exact matches.
   */
  loose: Prefixes | undefined
}

/**
 * Matches a run of katakana. Japanese uses katakana for loan words, so such a run is taken to be
 * one word.
 */
const KATAKANA = /([\p{sc=Katakana}ー]+)/u
/**
 * Matches four or more Han or Hangul characters. Such a string is usually several words, even when
 * `Intl.Segmenter` returns it as one.
 */
const COMPOUND = /^[\p{sc=Han}\p{sc=Hangul}]{4,}$/u
/**
 * Matches a Japanese or Chinese character that can serve as a linking word, like the English "of".
 */
const PARTICLE = /[\p{sc=Hiragana}的之]/u
const DOMAIN = /^(?:@|https?:\/\/(?:www\.)?)?([a-z\d-]+(?:\.[a-z\d-]+)+)\/?$/i

/**
 * Converts the search text `q` into the prefixes to look for in the full-text index: one set for
 * exact matches, and one for approximate matches.
 */
export function parseSearchQuery(q: string): Query {
  // The spaces of `D & D` are dropped, so that it stays one word.
  const parts = q.replace(/(?<=(?:^|\s)[a-z]) & (?=[a-z](?:\s|$))/gi, '&').split(/\s+/)
  const exact = buildSearchPrefixGroups(parts, 'exact')
  const loose = buildSearchPrefixGroups(parts, 'loose')
  const tokens = splitIntoTokens(removeApostrophes(normalizeTextForSearch(q)))
  return {
    wordCount: new Set(tokens.map(({ text }) => text)).size,
    exact,
    loose: loose.join(' ') === exact.join(' ') ? undefined : loose,
  }
}

/**
 * Lists the prefixes to look for in the full-text index, given the space-separated parts of a
 * search query. Each word becomes a group of alternative prefixes. Duplicate groups are removed.
 */
function buildSearchPrefixGroups(parts: string[], match: 'exact' | 'loose'): Prefixes {
  const groups = parts.flatMap((part) => {
    const pieces = normalizeTextForSearch(part).split(SYMBOL_WORD)
    const wordGroups = pieces.flatMap((piece, index) => {
      const hasSymbols = index % 2 === 1
      if (match === 'exact')
        return hasSymbols ? [spellOutSymbols(piece)] : buildExactMatchPrefixGroups(piece)
      if (!hasSymbols || isSearchableWithoutSymbols(piece))
        return buildLooseMatchPrefixGroups(piece)
      // In an approximate match, a word such as `C++` may also be found, spelled as `cpp`, in the
      // middle of a community's name, such as `learncpp`.
      return [spellOutSymbols(piece).flatMap(listWordAndInfixSearchTerms)]
    })
    // If this part of the query is a domain, such as `example.com`, it also matches every community
    // whose handle is under that domain.
    const domain = DOMAIN.exec(part)?.[1]
    return domain
      ? wordGroups.map((group) => [...group, buildHashedIndexEntryForFilter('domain', domain)])
      : wordGroups
  })
  return [...new Map(groups.map((group) => [group.join(), group])).values()]
}

/**
 * Lists the prefixes to look for in the full-text index, to find each word of the search text as it
 * was typed. Text in a script without spaces, such as Chinese, is not split into words. It is cut
 * into overlapping substrings, all of which must match.
 */
function buildExactMatchPrefixGroups(folded: string): Prefixes {
  return splitIntoTokens(removeApostrophes(folded)).flatMap(({ text, isUnspaced }) =>
    isUnspaced ? splitIntoOverlappingSubstrings(text) : [listWordAndInfixSearchTerms(text)],
  )
}

/**
 * Lists the prefixes that find approximate matches for the text. A leading article is removed, and
 * words are split at apostrophes. Text in a script that has no spaces is split into its words,
 * which are then matched separately.
 */
function buildLooseMatchPrefixGroups(folded: string): Prefixes {
  return splitIntoTokens(stripLeadingArticle(folded)).flatMap(({ text, isUnspaced }) => {
    if (isUnspaced) return text.split(KATAKANA).flatMap(buildPrefixGroupsForUnspacedText)
    const mayFollowArticle = isInScriptWithPrefixParticles(text) && text.length > 1
    return [mayFollowArticle ? [text, INNER + text] : listWordAndInfixSearchTerms(text)]
  })
}

/**
 * Lists the alternative prefixes that find one search word in the full-text index. The first is the
 * word itself, which matches the start of an indexed word. A long enough word is also listed with
 * the `INNER` marker in front. The index uses that marker for partial words: the middle of a
 * community's name, or what follows an attached article such as Arabic's "al-".
 */
function listWordAndInfixSearchTerms(word: string): string[] {
  const canBeInner = /^[a-z\d]+$/.test(word) || isInScriptWithPrefixParticles(word)
  return canBeInner && word.length >= MIN_INNER_LENGTH ? [word, INNER + word] : [word]
}

/**
 * Cuts search text in a script without spaces, such as Chinese, into overlapping substrings of the
 * length that the full-text index stores. A community must contain all of the substrings to match.
 */
function splitIntoOverlappingSubstrings(run: string): Prefixes {
  const windows = listSubstringsFromEachPosition(run, PHRASE_LENGTH)
  const last = Math.max(0, windows.length - PHRASE_LENGTH)
  return windows
    .filter((_, index) => index === last || (index < last && index % 2 === 0))
    .map((phrase) => [phrase])
}

/**
 * Splits search text in a script without spaces into words, and lists the prefixes that find each
 * word separately in the full-text index. A search for `東京大学` ("Tokyo University") then finds
 * `東京の大学` ("a university in Tokyo").
 */
function buildPrefixGroupsForUnspacedText(run: string): Prefixes {
  const words = segmentIntoCharacterGroups(run)
  return words.flatMap((characters, index) => {
    const word = characters.join('')
    if (characters.length > 1 || words.length === 1) return splitIntoOverlappingSubstrings(word)

    // A one-character word occurs inside too many other words. It therefore matches only where the
    // community's text has it next to one of its neighbours from the query, or as a word by itself.
    // Otherwise `東京都` ("Tokyo Metropolis") would find `東京と京都` ("Tokyo and Kyoto").
    const before = words[index - 1]?.slice(-2).join('')
    const after = words[index + 1]?.slice(0, 2).join('')
    const group: string[] = []
    if (before) group.push(before + word)
    if (after) group.push(word + after)
    if (PARTICLE.test(word)) {
      // This character is a linking word like "of", which the community's text may leave out. Its
      // two neighbours side by side therefore match too.
      if (before && after) group.push(before + after)
    } else if (/\p{sc=Han}/u.test(word)) group.push(INNER + word)
    return [group]
  })
}

let segmenter: Intl.Segmenter | undefined

/**
 * Splits text in a script that has no spaces into words, each as a list of characters. Use this
 * only for search queries. `Intl.Segmenter`'s dictionary differs between versions of Node, so text
 * that was indexed with it could stop matching after an upgrade.
 */
function segmentIntoCharacterGroups(run: string): string[][] {
  segmenter ??= new Intl.Segmenter('und', { granularity: 'word' })
  return [...segmenter.segment(run)].flatMap(({ segment }) =>
    COMPOUND.test(segment) ? [...segment].map((character) => [character]) : [[...segment]],
  )
}
