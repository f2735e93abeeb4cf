// How text becomes the terms of the search index, and a query the terms to look for. Splitting
// here rather than in SQL makes both databases agree, and leaves no character that either query
// language would read as an operator.
import { hash } from 'node:crypto'
import { splitHandle } from '../names.js'

/**
 * The first term of every search text. A text without it is from another release, and is made
 * again. To change how terms are made, change this, and the index `communities_stale` with it.
 */
export const VERSION = '§3'

const MAX_WORD_LENGTH = 48
/** How many characters of an unspaced script are indexed together, which keeps their order. */
const PHRASE_LENGTH = 4
/** Shorter words are inside too many names to be worth finding there. */
const MIN_INNER_LENGTH = 3
/** A word's first so many characters are terms too. See `stemOf`. */
const STEM_LENGTHS = [2, 3, 4] as const

// No word can hold these marks.
/** Begins a term from inside a name, or a Han character that is a word by itself. */
const INNER = '·'
/** Begins a tag: a term for a language, a category or a domain. */
const TAG = '§'

// Scripts whose words are not set apart by spaces, or not always.
const SCRIPTS = ['Han', 'Hiragana', 'Katakana', 'Hangul', 'Thai', 'Lao', 'Khmer', 'Myanmar']
const LETTER = String.raw`[\p{L}\p{N}\p{M}]`
const UNSPACED = `[${SCRIPTS.map((script) => `\\p{scx=${script}}`).join('')}]`
const RUN = new RegExp(
  String.raw`((?:(?=${UNSPACED})${LETTER})+)|\p{ExtPict}|(?:(?!${UNSPACED})${LETTER}){1,${MAX_WORD_LENGTH}}`,
  'gu',
)

/** Inside `RetroGaming`, `NBAFans` and `Linux2026`. */
const HUMP =
  /(?<=\p{Ll})(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}\p{Ll}{2})|(?<=\p{L})(?=\d)|(?<=\d)(?=\p{L})/gu
/** Japanese writes loan words in katakana, so a run of it is a word. */
const KATAKANA = /([\p{sc=Katakana}ー]+)/u
/** The `猫` of `猫の写真`, or of `猫的照片`, where `的` and `之` mean "of". */
const LONE_HAN = /(?<![^\P{sc=Han}的之])\p{sc=Han}(?![^\P{sc=Han}的之])/gu
/** A dictionary keeps such a compound whole, and has no Korean words. */
const COMPOUND = /^[\p{sc=Han}\p{sc=Hangul}]{4,}$/u

/**
 * Marks inside a word that people type in several ways, or leave out: apostrophes, the Persian
 * non-joiner, Hebrew's quotation marks, and the dot of Catalan `l·l`.
 */
const APOSTROPHE = /[‘’‛`´ʹʻʼʽʾʿ′＇׳״]|\u200c|(?<=\p{sc=Hebrew})["“”]|(?<=l)[·‧](?=l)/giu

/** Accents and vowel signs that are optional, Arabic's stretching stroke, and invisible characters. */
const IGNORED =
  /[\u0300-\u036f\u093c]|(?=\p{M})[\u0591-\u05c7\u0610-\u06ed]|\u0640|\p{Default_Ignorable_Code_Point}/gu

/** One spelling, and the others that Unicode does not reduce to it. */
const SPELLINGS = {
  // Latin and Greek.
  o: 'ø',
  l: 'ł',
  d: 'đ ð ɖ',
  h: 'ħ',
  ae: 'æ',
  oe: 'œ',
  ə: 'ǝ',
  σ: 'ς',
  // Arabic keyboards, against Persian, Urdu, Pashto, Sindhi and Kurdish ones.
  ا: 'ٱ',
  ك: 'ک ڪ',
  گ: 'ګ',
  ي: 'ی ى ے',
  ه: 'ة ۃ ہ ھ ە',
  // Hebrew's final forms, and Yiddish ligatures.
  כ: 'ך',
  מ: 'ם',
  נ: 'ן',
  פ: 'ף',
  צ: 'ץ',
  וו: 'װ',
  וי: 'ױ',
  יי: 'ײ',
  // Bengali and Malayalam letters that older keyboards type with a virama, and Thai's two strokes.
  ত্: 'ৎ',
  ണ്: 'ൺ',
  ന്: 'ൻ',
  ര്: 'ർ',
  ല്: 'ൽ',
  ള്: 'ൾ',
  ക്: 'ൿ',
  เเ: 'แ',
}
const PLAIN = new Map(
  Object.entries(SPELLINGS).flatMap(([plain, others]) =>
    others.split(' ').map((other) => [other, plain] as const),
  ),
)
const NOT_PLAIN = new RegExp(String.raw`[${[...PLAIN.keys()].join('')}]|(?!\d)\p{Nd}`, 'gu')

/** Unicode keeps each script's digits together, from 0 to 9. */
function asciiDigit(digit: string): string {
  const code = digit.codePointAt(0) as number
  let value = 0
  while (/\p{Nd}/u.test(String.fromCodePoint(code - value - 1))) value++
  return String(value % 10)
}

/** Drops case, accents and spelling. The trip through upper case turns ß into ss and ı into i. */
function fold(text: string): string {
  return text
    .replace(APOSTROPHE, "'")
    .normalize('NFKD')
    .toLowerCase()
    .toUpperCase()
    .toLowerCase()
    .replace(IGNORED, '')
    .replace(NOT_PLAIN, (letter) => PLAIN.get(letter) ?? asciiDigit(letter))
    .normalize('NFC')
}

const withoutApostrophes = (folded: string) => folded.replaceAll("'", '')

interface Run {
  text: string
  isUnspaced: boolean
}

function runsOf(folded: string): Run[] {
  return [...folded.matchAll(RUN)].map(([text, unspaced]) => ({ text, isUnspaced: !!unspaced }))
}

/** The characters from each position on, up to `length` of them. */
function windowsOf(text: string, length: number): string[] {
  const characters = [...text]
  return characters.map((_, index) => characters.slice(index, index + length).join(''))
}

/** Hashed, so that any text is one term, and no tag begins another. */
export function tag(kind: 'language' | 'category' | 'domain', value: string): string {
  const key = kind === 'category' ? withoutApostrophes(categoryKey(value)) : value.toLowerCase()
  return TAG + hash('sha256', `${kind} ${key}`).slice(0, 12)
}

export function categoryKey(category: string): string {
  return fold(category.trim())
}

interface Searchable {
  name: string
  displayName?: string
  description?: string
  categories?: string[]
  language?: string
}

/** All the terms under which a community is found. */
export function searchTextOf(profile: Searchable, handle: string): string {
  const { name, displayName = '', description = '', categories = [], language } = profile
  const text = `${name} ${displayName} ${description}`
  const folded = fold(`${text} ${text.replace(HUMP, ' ')} ${displayName.replace(/[\s-]/g, '')}`)
  const words = runsOf(folded.includes("'") ? `${folded} ${withoutApostrophes(folded)}` : folded)
  const tails = windowsOf(name.toLowerCase().replaceAll('-', ''), MAX_WORD_LENGTH)
  const inner = [
    ...tails.filter((tail) => tail.length >= MIN_INNER_LENGTH),
    ...(folded.match(LONE_HAN) ?? []),
  ]
  const subtags = language?.split('-') ?? []
  const domain = splitHandle(handle)?.domain
  const terms = [
    VERSION,
    // `en-GB` is also found as `en`.
    ...subtags.map((_, index) => tag('language', subtags.slice(0, index + 1).join('-'))),
    ...categories.map((category) => tag('category', category)),
    ...(domain ? [tag('domain', domain)] : []),
    ...words.flatMap(({ text, isUnspaced }) =>
      isUnspaced
        ? windowsOf(text, PHRASE_LENGTH)
        : [text, ...STEM_LENGTHS.map((length) => [...text].slice(0, length).join(''))],
    ),
    ...inner.map((term) => INNER + term),
  ]
  return [...new Set(terms)].join(' ')
}

const NO_STEM = new RegExp(`^${INNER}|^${UNSPACED}`, 'u')

/**
 * A whole term that every community with this prefix has, if there is one. The index finds a whole
 * term several times as fast as a prefix, which matters when many communities have it.
 */
export function stemOf(prefix: string): string | undefined {
  if (prefix.startsWith(TAG)) return prefix
  const characters = [...prefix]
  if (NO_STEM.test(prefix) || characters.length < STEM_LENGTHS[0]) return undefined
  return characters.slice(0, STEM_LENGTHS.at(-1)).join('')
}

/** A community matches if, from every group, one prefix begins one of its terms. */
export type Prefixes = string[][]

export interface Query {
  /** How many different words it has. */
  words: number
  /** Its words, and each unspaced run in one piece. */
  exact: Prefixes
  /** The words inside its unspaced runs and around its apostrophes. Absent if that is no change. */
  loose: Prefixes | undefined
}

export function readQuery(q: string): Query {
  const parts = q.split(/\s+/).map((part) => ({ text: fold(part), domain: domainIn(part) }))
  function read(runsIn: (text: string) => Run[], unspaced: (run: string) => Prefixes): Prefixes {
    const groups = parts.flatMap(({ text, domain }) =>
      runsIn(text)
        .flatMap((run) => (run.isUnspaced ? unspaced(run.text) : [prefixesOf(run.text)]))
        // A domain stands in for each of its words.
        .map((group) => (domain ? [...group, tag('domain', domain)] : group)),
    )
    return [...new Map(groups.map((group) => [group.join(), group])).values()]
  }
  const joinedRunsOf = (text: string) => runsOf(withoutApostrophes(text))
  const exact = read(joinedRunsOf, phrasesOf)
  const loose = read(runsOf, (run) => run.split(KATAKANA).flatMap(wordsApart))
  return {
    words: new Set(parts.flatMap(({ text }) => joinedRunsOf(text).map((run) => run.text))).size,
    exact,
    loose: loose.join(' ') === exact.join(' ') ? undefined : loose,
  }
}

/** The domain of `coves.social`, `@coves.social` or `https://coves.social/`. */
function domainIn(part: string): string | undefined {
  return /^(?:@|https?:\/\/(?:www\.)?)?([a-z\d-]+(?:\.[a-z\d-]+)+)\/?$/i.exec(part)?.[1]
}

function prefixesOf(word: string): string[] {
  return word.length >= MIN_INNER_LENGTH && /^[a-z\d]+$/.test(word) ? [word, INNER + word] : [word]
}

/** Overlapping pieces that cover the run. */
function phrasesOf(run: string): Prefixes {
  const windows = windowsOf(run, PHRASE_LENGTH)
  const last = Math.max(0, windows.length - PHRASE_LENGTH)
  return windows
    .filter((_, index) => index === last || (index < last && index % 2 === 0))
    .map((phrase) => [phrase])
}

let segmenter: Intl.Segmenter | undefined

/**
 * Asks for each word of an unspaced run, so that `東京大学` finds `東京の大学`. Only queries use the
 * dictionary, which differs between versions of Node.
 */
function wordsApart(run: string): Prefixes {
  segmenter ??= new Intl.Segmenter('und', { granularity: 'word' })
  const words = [...segmenter.segment(run)].flatMap(({ segment }) =>
    COMPOUND.test(segment) ? [...segment].map((character) => [character]) : [[...segment]],
  )
  return words.flatMap((characters, index) => {
    const word = characters.join('')
    if (characters.length > 1 || words.length === 1) return phrasesOf(word)
    // One character is inside too many other words: `東京都` must not find `東京と京都`.
    const before = words[index - 1]?.slice(-2).join('')
    const after = words[index + 1]?.slice(0, 2).join('')
    const isParticle = /[\p{sc=Hiragana}的之]/u.test(word)
    const places = [
      before && before + word,
      after && word + after,
      isParticle ? before && after && before + after : /\p{sc=Han}/u.test(word) && INNER + word,
    ]
    return [places.filter((place): place is string => !!place)]
  })
}
