import type { Profile } from './profile.js'

const MAX_WORD_LENGTH = 48
/** How many characters of an unspaced script are indexed together, which keeps their order. */
const PHRASE_LENGTH = 4
/** Shorter words are inside too many names to be worth finding there. */
const MIN_INNER_LENGTH = 3
/** Marks a term from inside a name. No word can hold it. */
const INNER = '·'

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

/** Accents on Latin, Greek, Cyrillic, Hebrew and Arabic letters, and invisible characters. */
const IGNORED = /[\u0300-\u036f]|[\u0591-\u05bd]|[\u064b-\u065f]|\p{Default_Ignorable_Code_Point}/gu

/** Letters whose accent Unicode does not take apart. */
const PLAIN: Record<string, string> = { ø: 'o', ł: 'l', đ: 'd', ħ: 'h', æ: 'ae', œ: 'oe', ς: 'σ' }
const NOT_PLAIN = new RegExp(`[${Object.keys(PLAIN).join('')}]`, 'g')

/** Drops case and accents. The trip through upper case turns ß into ss and ı into i. */
function fold(text: string): string {
  return text
    .normalize('NFKD')
    .toLowerCase()
    .toUpperCase()
    .toLowerCase()
    .replace(IGNORED, '')
    .replace(NOT_PLAIN, (letter) => PLAIN[letter] as string)
    .normalize('NFC')
}

/**
 * Splitting here rather than in SQL makes both databases agree, and leaves no character
 * that either query language would read as an operator.
 */
function runsOf(text: string): { text: string; isUnspaced: boolean }[] {
  return [...fold(text).matchAll(RUN)].map(([text, unspaced]) => ({ text, isUnspaced: !!unspaced }))
}

/** The characters from each position on, up to `length` of them. */
function windowsOf(text: string, length: number): string[] {
  const characters = [...text]
  return characters.map((_, index) => characters.slice(index, index + length).join(''))
}

/** All the terms under which a community is found. */
export function searchTextOf({ name, displayName = '', description = '' }: Profile): string {
  const text = `${name} ${displayName} ${description}`
  const words = runsOf(`${text} ${text.replace(HUMP, ' ')} ${displayName.replace(/[\s-]/g, '')}`)
  const terms = words.flatMap((run) =>
    run.isUnspaced ? windowsOf(run.text, PHRASE_LENGTH) : run.text,
  )
  const inner = windowsOf(name.toLowerCase().replaceAll('-', ''), MAX_WORD_LENGTH)
    .filter((tail) => tail.length >= MIN_INNER_LENGTH)
    .map((tail) => INNER + tail)
  return [...new Set([...terms, ...inner])].join(' ')
}

/** A community matches if, from every group, one prefix begins one of its terms. */
export type Prefixes = string[][]

/** `words` is how many words the query has, and `prefixes` what they ask of the index. */
export function readQuery(q: string): { words: number; prefixes: Prefixes } {
  const runs = runsOf(q)
  const groups = runs.flatMap(({ text, isUnspaced }) => {
    if (isUnspaced)
      return text
        .split(KATAKANA)
        .flatMap(phrasesOf)
        .map((phrase) => [phrase])
    return [
      text.length >= MIN_INNER_LENGTH && /^[a-z\d]+$/.test(text) ? [text, INNER + text] : [text],
    ]
  })
  const prefixes = [...new Map(groups.map((group) => [group[0], group])).values()]
  return { words: new Set(runs.map(({ text }) => text)).size, prefixes }
}

/** Overlapping pieces that cover the run. */
function phrasesOf(run: string): string[] {
  const windows = windowsOf(run, PHRASE_LENGTH)
  const last = Math.max(0, windows.length - PHRASE_LENGTH)
  return windows.filter((_, index) => index === last || (index < last && index % 2 === 0))
}

export function categoryKey(category: string): string {
  return fold(category.trim())
}
