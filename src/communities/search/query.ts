// Turns the text that someone searches for into the prefixes to look for among communities' terms.
import { canHaveAttachedWords, removeArticle } from './articles.js'
import { foldText, removeApostrophes } from './fold.js'
import { isSearchableWithoutSymbols, SYMBOL_WORD, spellOut } from './symbols.js'
import {
  createTag,
  INNER,
  listWindows,
  MIN_INNER_LENGTH,
  PHRASE_LENGTH,
  splitIntoTokens,
} from './words.js'

/** Groups of prefixes. A community matches if, for every group, one of its terms starts with one of them. */
export type Prefixes = string[][]

export interface Query {
  /** How many different words the query has. */
  wordCount: number
  /** Matches the communities that have the query's words as they were typed. */
  exact: Prefixes
  /** Matches communities that come close, such as without an article. Undefined if it adds none. */
  loose: Prefixes | undefined
}

/** Matches a run of katakana. Japanese writes loan words in it, so such a run is one word. */
const KATAKANA = /([\p{sc=Katakana}ー]+)/u
/** Matches a long Han or Hangul run, which `Intl.Segmenter` leaves whole though it is several words. */
const COMPOUND = /^[\p{sc=Han}\p{sc=Hangul}]{4,}$/u
/** Matches a one-character word that only links others, as "of" does. */
const PARTICLE = /[\p{sc=Hiragana}的之]/u
const DOMAIN = /^(?:@|https?:\/\/(?:www\.)?)?([a-z\d-]+(?:\.[a-z\d-]+)+)\/?$/i

/** Works out what a community's terms must hold to match the search text `q`. */
export function parseQuery(q: string): Query {
  // The spaces of `D & D` are dropped, so that it stays one word.
  const parts = q.replace(/(?<=(?:^|\s)[a-z]) & (?=[a-z](?:\s|$))/gi, '&').split(/\s+/)
  const exact = listPrefixes(parts, 'exact')
  const loose = listPrefixes(parts, 'loose')
  const tokens = splitIntoTokens(removeApostrophes(foldText(q)))
  return {
    wordCount: new Set(tokens.map(({ text }) => text)).size,
    exact,
    loose: loose.join(' ') === exact.join(' ') ? undefined : loose,
  }
}

/** Lists the groups of prefixes for the space-separated parts of a query, each group once. */
function listPrefixes(parts: string[], match: 'exact' | 'loose'): Prefixes {
  const groups = parts.flatMap((part) => {
    const pieces = foldText(part).split(SYMBOL_WORD)
    const wordGroups = pieces.flatMap((piece, index) => {
      const hasSymbols = index % 2 === 1
      if (match === 'exact') return hasSymbols ? [spellOut(piece)] : listExactPrefixes(piece)
      if (!hasSymbols || isSearchableWithoutSymbols(piece)) return listLoosePrefixes(piece)
      // `C++` also comes close to a name that only contains it, such as `learncpp`.
      return [spellOut(piece).flatMap(listWordPrefixes)]
    })
    // If the part is a domain, a community of that domain matches without having its words.
    const domain = DOMAIN.exec(part)?.[1]
    return domain ? wordGroups.map((group) => [...group, createTag('domain', domain)]) : wordGroups
  })
  return [...new Map(groups.map((group) => [group.join(), group])).values()]
}

/** Asks for each word as it was typed, and for each run of a script without spaces in one piece. */
function listExactPrefixes(folded: string): Prefixes {
  return splitIntoTokens(removeApostrophes(folded)).flatMap(({ text, isUnspaced }) =>
    isUnspaced ? listPhrases(text) : [listWordPrefixes(text)],
  )
}

/** Asks for each word without its article, and splits words at apostrophes and inside unspaced runs. */
function listLoosePrefixes(folded: string): Prefixes {
  return splitIntoTokens(removeArticle(folded)).flatMap(({ text, isUnspaced }) => {
    if (isUnspaced) return text.split(KATAKANA).flatMap(listSegmentPrefixes)
    const mayFollowArticle = canHaveAttachedWords(text) && text.length > 1
    return [mayFollowArticle ? [text, INNER + text] : listWordPrefixes(text)]
  })
}

/** A word matches the start of a word. A long enough one also matches in a name, or after an article. */
function listWordPrefixes(word: string): string[] {
  const canBeInner = /^[a-z\d]+$/.test(word) || canHaveAttachedWords(word)
  return canBeInner && word.length >= MIN_INNER_LENGTH ? [word, INNER + word] : [word]
}

/** Covers a run of a script without spaces with overlapping phrases, all of which must match. */
function listPhrases(run: string): Prefixes {
  const windows = listWindows(run, PHRASE_LENGTH)
  const last = Math.max(0, windows.length - PHRASE_LENGTH)
  return windows
    .filter((_, index) => index === last || (index < last && index % 2 === 0))
    .map((phrase) => [phrase])
}

/** Asks for each word of a run without spaces separately, so that `東京大学` finds `東京の大学`. */
function listSegmentPrefixes(run: string): Prefixes {
  const words = segmentRun(run)
  return words.flatMap((characters, index) => {
    const word = characters.join('')
    if (characters.length > 1 || words.length === 1) return listPhrases(word)

    // A word of one character occurs inside too many others, so it must stand next to one of its
    // neighbours in the query, or else alone. Otherwise `東京都` would find `東京と京都`.
    const before = words[index - 1]?.slice(-2).join('')
    const after = words[index + 1]?.slice(0, 2).join('')
    const group: string[] = []
    if (before) group.push(before + word)
    if (after) group.push(word + after)
    if (PARTICLE.test(word)) {
      // The community's text may leave a particle out.
      if (before && after) group.push(before + after)
    } else if (/\p{sc=Han}/u.test(word)) group.push(INNER + word)
    return [group]
  })
}

let segmenter: Intl.Segmenter | undefined

/**
 * Splits a run of a script without spaces into words, each as a list of characters. Only queries are
 * split like this, and never stored text, because the dictionary differs between versions of Node.
 */
function segmentRun(run: string): string[][] {
  segmenter ??= new Intl.Segmenter('und', { granularity: 'word' })
  return [...segmenter.segment(run)].flatMap(({ segment }) =>
    COMPOUND.test(segment) ? [...segment].map((character) => [character]) : [[...segment]],
  )
}
