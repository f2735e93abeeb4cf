import type { Profile } from '../profile.js'

const MAX_WORD_LENGTH = 48

// Scripts that put no space between words are indexed by character, as are emoji.
const ALONE = String.raw`\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}\p{ExtPict}`
const WORD = new RegExp(
  String.raw`[${ALONE}]|(?:(?![${ALONE}])[\p{L}\p{N}\p{M}]){1,${MAX_WORD_LENGTH}}`,
  'gu',
)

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
export function wordsOf(text: string): string[] {
  return [...new Set(fold(text).match(WORD))]
}

export function searchTextOf({ name, displayName = '', description = '' }: Profile): string {
  return wordsOf(`${name} ${displayName} ${description}`).join(' ')
}

export function categoryKey(category: string): string {
  return fold(category.trim())
}
