// Turns a community's profile into search terms, which are the entries of the full-text index. The
// text is split into words here and not in SQL, so that SQLite and PostgreSQL index the same terms.
// No term contains a character that either database would read as a query operator.
import { hash } from 'node:crypto'
import { parseCommunityHandle } from '../names.js'
import { listFormsWithoutPrefixParticles } from './articles.js'
import { normalizeTextForSearch, removeApostrophes } from './fold.js'
import { spellOutSymbolWordsInText } from './symbols.js'

/**
 * The version markers at the start of every community's `search_text` column, which holds the words
 * that the community is indexed under. A column that starts differently was written by an earlier
 * release, and is rebuilt.
 *
 * When you change how the column is built, append a marker here, and add a database index like
 * `communities_outdated` for the new value. Keep the older markers. During an upgrade, a server
 * that still runs the previous release then finds the markers that it expects, and does not rebuild
 * the column in the old way.
 */
export const TERMS_VERSION = '§3 §4'

/**
 * The character that marks an entry in the full-text index as only part of a word. For example,
 * `askscience` is also indexed as `·science`. Ordinary indexed words never contain this character.
 */
export const INNER = '·'
/**
 * The character that marks an entry in the full-text index as a community's language, category,
 * creator or domain. Ordinary indexed words never contain this character.
 */
const TAG = '§'

const MAX_WORD_LENGTH = 48
/**
 * The length, in characters, of the overlapping substrings that the full-text index stores for text
 * that has no spaces between words, such as Chinese.
 */
export const PHRASE_LENGTH = 4
/**
 * The fewest characters that a search word needs in order to match in the middle of another word. A
 * shorter search word would match too many unrelated words.
 */
export const MIN_INNER_LENGTH = 3
/**
 * The lengths of the prefixes of each word that get their own entry in the full-text index. For
 * example, `gaming` is also indexed as `ga`, `gam` and `gami`. A search can then look up an exact
 * entry, which is faster than a prefix search.
 */
const STEM_LENGTHS = [2, 3, 4] as const

/** The scripts that do not always put spaces between words. */
const UNSPACED_SCRIPTS = [
  'Han',
  'Hiragana',
  'Katakana',
  'Hangul',
  'Thai',
  'Lao',
  'Khmer',
  'Myanmar',
]
const UNSPACED = `[${UNSPACED_SCRIPTS.map((script) => `\\p{scx=${script}}`).join('')}]`
const LETTER = String.raw`[\p{L}\p{N}\p{M}]`
/**
 * Matches one of three things: a run of letters in a script that has no spaces between words
 * (captured as group 1), an emoji, or a word in any other script.
 */
const TOKEN = new RegExp(
  String.raw`((?:(?=${UNSPACED})${LETTER})+)|\p{ExtPict}|(?:(?!${UNSPACED})${LETTER}){1,${MAX_WORD_LENGTH}}`,
  'gu',
)

/**
 * Matches the position at which a new word starts with no space before it, as in `Retro|Gaming`,
 * `NBA|Fans`, `Linux|2026` and `3|D` (the bar marks the position). It also matches where a Latin
 * letter follows a Hebrew or Arabic one.
 */
const INNER_WORD_START = new RegExp(
  [
    String.raw`(?<=\p{Ll})(?=\p{Lu})`,
    String.raw`(?<=\p{Lu})(?=\p{Lu}\p{Ll}{2})`,
    String.raw`(?<=\p{L})(?=\d)`,
    String.raw`(?<=\d)(?=\p{L})`,
    String.raw`(?<=[\p{scx=Arabic}\p{scx=Hebrew}])(?=[A-Za-z])`,
  ].join('|'),
  'gu',
)
/**
 * Matches a Han (Chinese) character that is a word by itself because no other Han character is next
 * to it, such as `猫` ("cat") in the Japanese `猫の写真`. The Han characters `的` and `之` only mean "of",
 * so they are ignored as neighbours, and `猫` also matches in `猫的照片`.
 */
const LONE_HAN = /(?<![^\P{sc=Han}的之])\p{sc=Han}(?![^\P{sc=Han}的之])/gu
const HAS_NO_STEM = new RegExp(`^${INNER}|^${UNSPACED}`, 'u')

export interface Token {
  text: string
  /**
   * True if `text` is in a script that has no spaces between words, and so may be several words.
   */
  isUnspaced: boolean
}

interface SearchableProfile {
  name: string
  displayName?: string
  description?: string
  categories?: string[]
  language?: string
  createdBy?: string
}

/**
 * Builds a community's `search_text` column, which the full-text index is made from. It lists every
 * term that a search or a filter can find the community by, separated by spaces.
 */
export function buildSearchText(profile: SearchableProfile, handle: string): string {
  const { name, displayName = '', description = '' } = profile
  const text = `${name} ${displayName} ${description}`
  // The extra spellings let `gaming` find "RetroGaming", and `modeltrains` find "Model Trains".
  const spellings = [text, text.replace(INNER_WORD_START, ' '), displayName.replace(/[\s-]/g, '')]
  const folded = normalizeTextForSearch(spellings.join(' '))
  const joined = folded.includes("'") ? removeApostrophes(folded) : ''
  const tokens = splitIntoTokens([folded, joined, ...spellOutSymbolWordsInText(folded)].join(' '))

  const nameEndings = listSubstringsFromEachPosition(
    name.toLowerCase().replaceAll('-', ''),
    MAX_WORD_LENGTH,
  )
  const innerWords = [
    ...nameEndings.filter((ending) => ending.length >= MIN_INNER_LENGTH),
    ...(folded.match(LONE_HAN) ?? []),
    ...tokens.flatMap((token) => listFormsWithoutPrefixParticles(token.text)),
  ]
  const terms = [
    ...buildIndexEntriesForListFilters(profile, handle),
    ...tokens.flatMap(listSearchIndexEntriesForToken),
    ...innerWords.map((word) => INNER + word),
  ]
  return [TERMS_VERSION, ...new Set(terms)].join(' ')
}

function listSearchIndexEntriesForToken({ text, isUnspaced }: Token): string[] {
  if (isUnspaced) return listSubstringsFromEachPosition(text, PHRASE_LENGTH)
  const characters = [...text]
  return [text, ...STEM_LENGTHS.map((length) => characters.slice(0, length).join(''))]
}

function buildIndexEntriesForListFilters(profile: SearchableProfile, handle: string): string[] {
  const { categories = [], language, createdBy } = profile
  const tags = categories.map((category) => buildHashedIndexEntryForFilter('category', category))
  // Each prefix of the language code is indexed, so that a filter for `en` also finds `en-GB`.
  const subtags = language?.split('-') ?? []
  for (let count = 1; count <= subtags.length; count++) {
    tags.push(buildHashedIndexEntryForFilter('language', subtags.slice(0, count).join('-')))
  }
  if (createdBy) tags.push(buildHashedIndexEntryForFilter('creator', createdBy))
  const domain = parseCommunityHandle(handle)?.domain
  if (domain) tags.push(buildHashedIndexEntryForFilter('domain', domain))
  return tags
}

/**
 * For each property that communities can be filtered by, the function that normalizes its value
 * before it is indexed or looked up. A creator's DID stays as it is, because DIDs are
 * case-sensitive.
 */
const TAG_NORMALIZERS = {
  category: (category: string) => removeApostrophes(normalizeCategory(category)),
  creator: (did: string) => did,
  domain: (domain: string) => domain.toLowerCase(),
  language: (language: string) => language.toLowerCase(),
}

/**
 * Builds the entry in the full-text index that stands for a community's category, creator, domain
 * or language. The value is hashed to a fixed length, so that any text becomes a single entry, and
 * a prefix search for one such entry never matches another.
 */
export function buildHashedIndexEntryForFilter(
  kind: keyof typeof TAG_NORMALIZERS,
  value: string,
): string {
  return TAG + hash('sha256', `${kind} ${TAG_NORMALIZERS[kind](value)}`).slice(0, 12)
}

/** Gives the form in which categories are compared: trimmed, in lower case and without accents. */
export function normalizeCategory(category: string): string {
  return normalizeTextForSearch(category.trim())
}

/**
 * Splits text into words, emoji, and runs of letters in scripts that have no spaces between words.
 * The text must already be normalized by `normalizeTextForSearch`.
 */
export function splitIntoTokens(folded: string): Token[] {
  return [...folded.matchAll(TOKEN)].map(([text, unspaced]) => ({ text, isUnspaced: !!unspaced }))
}

/**
 * Lists the overlapping substrings of `text`, one starting at each character and each at most
 * `length` characters long. For example, `abc` with a length of 2 gives `ab`, `bc` and `c`.
 */
export function listSubstringsFromEachPosition(text: string, length: number): string[] {
  const characters = [...text]
  return characters.map((_, index) => characters.slice(index, index + length).join(''))
}

/**
 * Returns an exact entry of the full-text index that can be looked up instead of searching for
 * `prefix`, or undefined if there is none. For example, every community with a word that starts
 * with `gamin` is also indexed under `gami`. An exact lookup is several times faster than a prefix
 * search, which matters for common words.
 */
export function truncatePrefixToIndexedLength(prefix: string): string | undefined {
  if (prefix.startsWith(TAG)) return prefix
  const characters = [...prefix]
  if (HAS_NO_STEM.test(prefix) || characters.length < STEM_LENGTHS[0]) return undefined
  return characters.slice(0, STEM_LENGTHS.at(-1)).join('')
}
