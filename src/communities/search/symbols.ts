// Words whose meaning depends on punctuation, such as `C++`. The index holds only letters and digits,
// so such a word is indexed and searched as it is spoken: `cplusplus`. All text here is already folded.

const WORD = String.raw`[a-z][a-z\d]{0,19}|\d{1,4}`

const KINDS = [
  // `C++` and `C#` keep their meaning before a letter, as in `C++Builder`.
  String.raw`(?:${WORD})\+\+|[a-z][#♯♭]`,
  // Any other `+` or `#` must end the word: `Disney+` counts, but `rock+roll` is two words.
  `(?:${WORD})[+#](?![a-z])`,
  // An ampersand joins words as in `AT&T`, and single letters also across spaces, as in `D & D`.
  `(?:(?:${WORD})&(?:${WORD})|[a-z] & [a-z])(?![a-z])`,
  // Initials are single letters between dots or slashes, as in `U.S.A.` and `I/O`.
  String.raw`[a-z](?:[./][a-z](?![a-z\d+#♯♭])){1,9}`,
]

/** Matches one word with symbols. It has one group, so `split` puts such words at the odd places. */
export const SYMBOL_WORD = new RegExp(
  String.raw`((?<![\p{sc=Latin}\d])(?:${KINDS.join('|')})|(?<![a-z\d])\.net(?![a-z]))`,
  'gu',
)

/** `.NET` also ends words, as in `ASP.NET`. Those are indexed under it, but searched as typed. */
const ENDS_IN_DOT_NET = /[a-z]\.net(?![a-z])/

/** Matches a word with symbols that a text writes with spaces, as in `C. S. Lewis` or `R and B`. */
const SPACED_WORD = new RegExp(
  String.raw`(?<![\p{L}\d'])(?:${[
    String.raw`[a-z](?:\. [a-z]){1,9}`,
    '[a-z]{1,2} & [a-z]{1,2}|[a-z] and [a-z]',
    String.raw`[cf] (?:sharp|#)|c (?:plus plus|\+\+)`,
  ].join('|')})(?![\p{L}\d'])`,
  'gu',
)

const SPOKEN: Record<string, string> = { '+': 'plus', '#': 'sharp', '♯': 'sharp', '♭': 'flat' }

/** Lists the ways in which people write a word with symbols in letters alone, as in a community's name. */
export function spellOut(word: string): string[] {
  if (word === '.net') return ['dotnet']
  if (word.includes('&')) return ['and', 'n'].map((and) => word.replace(/ ?& ?/, and))
  const spoken = word.replace(/[^a-z\d]/g, (symbol) => SPOKEN[symbol] ?? '')
  return word.endsWith('++') ? [spoken, word.replace('++', 'pp')] : [spoken]
}

/** Spells out every word with symbols that a community's text holds. */
export function spellOutAll(text: string): string[] {
  const words = [...(text.match(SYMBOL_WORD) ?? []), ...(text.match(SPACED_WORD) ?? [])]
  if (ENDS_IN_DOT_NET.test(text)) words.push('.net')
  return words.flatMap(spellOut)
}

/** Whether a word is still worth searching for without its symbols. `Disney+` is, and `C++` is not. */
export function isSearchableWithoutSymbols(word: string): boolean {
  return word !== '.net' && /[a-z]{3}|\d{2}/.test(word)
}
