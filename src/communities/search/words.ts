// Turns a community's profile into the terms of the search index. The text is split here and not in
// SQL, so both databases agree, and no term holds a character that they would read as an operator.
import { hash } from 'node:crypto'
import { splitHandle } from '../names.js'
import { listBareForms } from './articles.js'
import { foldText, removeApostrophes } from './fold.js'
import { spellOutAll } from './symbols.js'

/**
 * The start of every community's search text. A text with another start was made by an earlier
 * release, and is rebuilt. To change how terms are made, append a number here, and add a matching
 * index as `communities_outdated` is. The older numbers stay, so that a replica of the previous
 * release accepts the new text during an upgrade, and does not rebuild it in the old way.
 */
export const TERMS_VERSION = '§3 §4'

/** Starts a term that is only part of a word, such as the `science` of `askscience`. No word holds it. */
export const INNER = '·'
/** Starts a tag, which is a term for a language, category, creator or domain. No word holds it. */
const TAG = '§'

const MAX_WORD_LENGTH = 48
/** A script without spaces is indexed as overlapping phrases of this many characters. */
export const PHRASE_LENGTH = 4
/** A shorter word occurs inside too many other words to be worth finding there. */
export const MIN_INNER_LENGTH = 3
/** The first 2, 3 and 4 characters of each word are indexed as terms too, which `findStem` relies on. */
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
/** Matches a run of letters in a script without spaces (as group 1), an emoji, or any other word. */
const TOKEN = new RegExp(
  String.raw`((?:(?=${UNSPACED})${LETTER})+)|\p{ExtPict}|(?:(?!${UNSPACED})${LETTER}){1,${MAX_WORD_LENGTH}}`,
  'gu',
)

/** Matches where a new word starts inside `RetroGaming`, `NBAFans`, `Linux2026`, `3D` or `בLinux`. */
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
/** Matches a Han character that is a word by itself: the `猫` of `猫の写真`, or of `猫的照片` (`的` is "of"). */
const LONE_HAN = /(?<![^\P{sc=Han}的之])\p{sc=Han}(?![^\P{sc=Han}的之])/gu
const HAS_NO_STEM = new RegExp(`^${INNER}|^${UNSPACED}`, 'u')

export interface Token {
  text: string
  /** True for a run of letters in a script without spaces, which may be several words. */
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

/** Builds the `search_text` column: every term under which a community is found, joined by spaces. */
export function buildSearchText(profile: SearchableProfile, handle: string): string {
  const { name, displayName = '', description = '' } = profile
  const text = `${name} ${displayName} ${description}`
  // The extra spellings let `gaming` find "RetroGaming", and `modeltrains` find "Model Trains".
  const spellings = [text, text.replace(INNER_WORD_START, ' '), displayName.replace(/[\s-]/g, '')]
  const folded = foldText(spellings.join(' '))
  const joined = folded.includes("'") ? removeApostrophes(folded) : ''
  const tokens = splitIntoTokens([folded, joined, ...spellOutAll(folded)].join(' '))

  const nameEndings = listWindows(name.toLowerCase().replaceAll('-', ''), MAX_WORD_LENGTH)
  const innerWords = [
    ...nameEndings.filter((ending) => ending.length >= MIN_INNER_LENGTH),
    ...(folded.match(LONE_HAN) ?? []),
    ...tokens.flatMap((token) => listBareForms(token.text)),
  ]
  const terms = [
    ...listTags(profile, handle),
    ...tokens.flatMap(listTokenTerms),
    ...innerWords.map((word) => INNER + word),
  ]
  return [TERMS_VERSION, ...new Set(terms)].join(' ')
}

function listTokenTerms({ text, isUnspaced }: Token): string[] {
  if (isUnspaced) return listWindows(text, PHRASE_LENGTH)
  const characters = [...text]
  return [text, ...STEM_LENGTHS.map((length) => characters.slice(0, length).join(''))]
}

function listTags(profile: SearchableProfile, handle: string): string[] {
  const { categories = [], language, createdBy } = profile
  const tags = categories.map((category) => createTag('category', category))
  // A community in `en-GB` is tagged `en` as well.
  const subtags = language?.split('-') ?? []
  for (let count = 1; count <= subtags.length; count++) {
    tags.push(createTag('language', subtags.slice(0, count).join('-')))
  }
  if (createdBy) tags.push(createTag('creator', createdBy))
  const domain = splitHandle(handle)?.domain
  if (domain) tags.push(createTag('domain', domain))
  return tags
}

/** For each kind of tag, the function that makes equivalent values equal. Case matters in a DID. */
const TAG_NORMALIZERS = {
  category: (category: string) => removeApostrophes(normalizeCategory(category)),
  creator: (did: string) => did,
  domain: (domain: string) => domain.toLowerCase(),
  language: (language: string) => language.toLowerCase(),
}

/**
 * Creates the search term for a category, creator, domain or language. The value is hashed, so that
 * any text becomes one term, and no tag is a prefix of another.
 */
export function createTag(kind: keyof typeof TAG_NORMALIZERS, value: string): string {
  return TAG + hash('sha256', `${kind} ${TAG_NORMALIZERS[kind](value)}`).slice(0, 12)
}

/** Gives the form in which categories are compared: trimmed, in lower case and without accents. */
export function normalizeCategory(category: string): string {
  return foldText(category.trim())
}

/** Splits folded text into words, emoji, and runs of letters in scripts without spaces. */
export function splitIntoTokens(folded: string): Token[] {
  return [...folded.matchAll(TOKEN)].map(([text, unspaced]) => ({ text, isUnspaced: !!unspaced }))
}

/** Lists the substring of up to `length` characters that starts at each character of `text`. */
export function listWindows(text: string, length: number): string[] {
  const characters = [...text]
  return characters.map((_, index) => characters.slice(index, index + length).join(''))
}

/**
 * Finds a whole term that every community with a term starting in `prefix` also has, if there is one.
 * The index finds a whole term several times faster than a prefix, which matters for a common word.
 */
export function findStem(prefix: string): string | undefined {
  if (prefix.startsWith(TAG)) return prefix
  const characters = [...prefix]
  if (HAS_NO_STEM.test(prefix) || characters.length < STEM_LENGTHS[0]) return undefined
  return characters.slice(0, STEM_LENGTHS.at(-1)).join('')
}
