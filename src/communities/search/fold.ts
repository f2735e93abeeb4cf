// Reduces text to one spelling, so that a search does not depend on the keyboard that typed it.

/**
 * Punctuation inside a word that people type in several ways, or leave out: apostrophes, the Persian
 * non-joiner, Hebrew's quotation marks, and the dot of Catalan `l·l`.
 */
const APOSTROPHE = /[‘’‛`´ʹʻʼʽʾʿ′＇׳״]|\u200c|(?<=\p{sc=Hebrew})["“”]|(?<=l)[·‧](?=l)/giu

/** Characters that a search ignores: accents, optional vowel signs, Arabic's tatweel and invisible ones. */
const IGNORED =
  /[\u0300-\u036f\u093c]|(?=\p{M})[\u0591-\u05c7\u0610-\u06ed]|\u0640|\p{Default_Ignorable_Code_Point}/gu

/** Each key is the spelling that is indexed. Its value lists variants that NFKD does not reduce to it. */
const SPELLINGS = {
  // These are Latin and Greek letters.
  o: 'ø',
  l: 'ł',
  d: 'đ ð ɖ',
  h: 'ħ',
  ae: 'æ',
  oe: 'œ',
  ə: 'ǝ',
  σ: 'ς',
  // Persian, Urdu, Pashto, Sindhi and Kurdish keyboards type these Arabic letters differently.
  ا: 'ٱ',
  ك: 'ک ڪ',
  گ: 'ګ',
  ي: 'ی ى ے',
  ه: 'ة ۃ ہ ھ ە',
  // These are Hebrew's final letter forms, and Yiddish ligatures.
  כ: 'ך',
  מ: 'ם',
  נ: 'ן',
  פ: 'ף',
  צ: 'ץ',
  וו: 'װ',
  וי: 'ױ',
  יי: 'ײ',
  // Older Bengali and Malayalam keyboards type these letters as a consonant and a virama.
  ত্: 'ৎ',
  ണ്: 'ൺ',
  ന്: 'ൻ',
  ര്: 'ർ',
  ല്: 'ൽ',
  ള്: 'ൾ',
  ക്: 'ൿ',
  // People often type this Thai vowel as two of the vowel that looks like its half.
  เเ: 'แ',
}
const PLAIN_SPELLINGS = new Map(
  Object.entries(SPELLINGS).flatMap(([plain, variants]) =>
    variants.split(' ').map((variant) => [variant, plain] as const),
  ),
)
const VARIANT_OR_FOREIGN_DIGIT = new RegExp(
  String.raw`[${[...PLAIN_SPELLINGS.keys()].join('')}]|(?!\d)\p{Nd}`,
  'gu',
)

/** Puts text in lower case, without accents, and with one spelling for each letter, digit and apostrophe. */
export function foldText(text: string): string {
  const decomposed = text.replace(APOSTROPHE, "'").normalize('NFKD')
  // Passing through upper case turns ß into ss, and ı into i.
  const lowerCase = decomposed.toLowerCase().toUpperCase().toLowerCase()
  return lowerCase
    .replace(IGNORED, '')
    .replace(VARIANT_OR_FOREIGN_DIGIT, (found) => PLAIN_SPELLINGS.get(found) ?? toAsciiDigit(found))
    .normalize('NFC')
}

/** Removes the apostrophes from text that `foldText` has returned. */
export function removeApostrophes(folded: string): string {
  return folded.replaceAll("'", '')
}

/** Unicode lists each script's digits from 0 to 9, so a digit's value is the count of those before it. */
function toAsciiDigit(digit: string): string {
  const code = digit.codePointAt(0) as number
  let digitsBefore = 0
  while (/\p{Nd}/u.test(String.fromCodePoint(code - digitsBefore - 1))) digitsBefore++
  return String(digitsBefore % 10)
}
