// Reduces text to one spelling, so that a search does not depend on the keyboard that typed it.

/**
 * Matches the punctuation inside a word that a search treats as an apostrophe, because people type
 * it in several ways or leave it out: apostrophe variants, the Persian zero-width non-joiner,
 * Hebrew's quotation marks, and the dot of Catalan `l·l`.
 */
const APOSTROPHE = /[‘’‛`´ʹʻʼʽʾʿ′＇׳״]|\u200c|(?<=\p{sc=Hebrew})["“”]|(?<=l)[·‧](?=l)/giu

/**
 * Matches the characters that a search ignores: accents, optional vowel signs, the Arabic tatweel
 * (a stroke that only stretches a word), and invisible characters.
 */
const IGNORED =
  /[\u0300-\u036f\u093c]|(?=\p{M})[\u0591-\u05c7\u0610-\u06ed]|\u0640|\p{Default_Ignorable_Code_Point}/gu

/**
 * Letters that a search treats as equal, though Unicode's NFKD normalization keeps them apart. Each
 * key is the spelling that is indexed. Its value lists the variants that are replaced by it,
 * separated by spaces.
 */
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
  // Older Bengali and Malayalam keyboards type each of these letters as two characters: a consonant
  // and a virama, which is the sign that silences the consonant's vowel.
  ত্: 'ৎ',
  ണ്: 'ൺ',
  ന്: 'ൻ',
  ര്: 'ർ',
  ല്: 'ൽ',
  ള്: 'ൾ',
  ക്: 'ൿ',
  // People often type the Thai vowel `แ` as `เ` twice, which looks the same.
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

/**
 * Puts text in lower case, without accents, and with one spelling for each letter, digit and
 * apostrophe.
 */
export function normalizeTextForSearch(text: string): string {
  const decomposed = text.replace(APOSTROPHE, "'").normalize('NFKD')
  // The text is converted to upper case and back, because that turns ß into ss, and the dotless ı
  // into i.
  const lowerCase = decomposed.toLowerCase().toUpperCase().toLowerCase()
  return lowerCase
    .replace(IGNORED, '')
    .replace(VARIANT_OR_FOREIGN_DIGIT, (found) => PLAIN_SPELLINGS.get(found) ?? toAsciiDigit(found))
    .normalize('NFC')
}

/** Removes the apostrophes from text that `normalizeTextForSearch` has returned. */
export function removeApostrophes(folded: string): string {
  return folded.replaceAll("'", '')
}

/**
 * Converts a decimal digit of any script to its ASCII digit. Unicode gives each script's digits 0
 * to 9 consecutive code points, so a digit's value is the number of digits directly before it in
 * Unicode. The count is taken modulo 10, because one set of ten digits sometimes directly follows
 * another.
 */
function toAsciiDigit(digit: string): string {
  const code = digit.codePointAt(0) as number
  let digitsBefore = 0
  while (/\p{Nd}/u.test(String.fromCodePoint(code - digitsBefore - 1))) digitsBefore++
  return String(digitsBefore % 10)
}
