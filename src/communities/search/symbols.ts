// Handles words whose meaning depends on punctuation, such as `C++`. The full-text index holds no
// punctuation, so such a word is indexed and searched as it is spoken: `cplusplus`. All input must
// already be normalized by `normalizeTextForSearch`.

const WORD = String.raw`[a-z][a-z\d]{0,19}|\d{1,4}`

const KINDS = [
  // Matches words such as `C++` and `C#`, even if a letter follows, as in `C++Builder`.
  String.raw`(?:${WORD})\+\+|[a-z][#♯♭]`,
  // Matches any other word that ends in `+` or `#`, such as `Disney+`. No letter may follow,
  // because `rock+roll` is two words.
  `(?:${WORD})[+#](?![a-z])`,
  // Matches two words joined by an ampersand, as in `AT&T`. Spaces are allowed only between single
  // letters, as in `D & D`.
  `(?:(?:${WORD})&(?:${WORD})|[a-z] & [a-z])(?![a-z])`,
  // Matches initials that are separated by dots or slashes, as in `U.S.A.` and `I/O`.
  String.raw`[a-z](?:[./][a-z](?![a-z\d+#♯♭])){1,9}`,
]

/**
 * Matches a word that contains punctuation, such as `C++`, `AT&T` or `.NET`. The whole match is
 * captured, so `text.split(SYMBOL_WORD)` returns these words at the odd indexes.
 */
export const SYMBOL_WORD = new RegExp(
  String.raw`((?<![\p{sc=Latin}\d])(?:${KINDS.join('|')})|(?<![a-z\d])\.net(?![a-z]))`,
  'gu',
)

/**
 * Matches `.net` at the end of a longer word, as in `ASP.NET`. A community with such a word is also
 * indexed under `dotnet`, so that a search for `.NET` finds it.
 */
const ENDS_IN_DOT_NET = /[a-z]\.net(?![a-z])/

/**
 * Matches a name that is written with spaces, but that people also write as one word with
 * punctuation: `C. S.` for `C.S.`, `R and B` for `R&B`, or `C sharp` for `C#`.
 */
const SPACED_WORD = new RegExp(
  String.raw`(?<![\p{L}\d'])(?:${[
    String.raw`[a-z](?:\. [a-z]){1,9}`,
    '[a-z]{1,2} & [a-z]{1,2}|[a-z] and [a-z]',
    String.raw`[cf] (?:sharp|#)|c (?:plus plus|\+\+)`,
  ].join('|')})(?![\p{L}\d'])`,
  'gu',
)

const SPOKEN: Record<string, string> = { '+': 'plus', '#': 'sharp', '♯': 'sharp', '♭': 'flat' }

/**
 * Lists the ways to write a word that contains punctuation with only letters and digits. For
 * example, `c++` gives `cplusplus` and `cpp`, and `r&b` gives `randb` and `rnb`.
 */
export function spellOutSymbols(word: string): string[] {
  if (word === '.net') return ['dotnet']
  if (word.includes('&')) return ['and', 'n'].map((and) => word.replace(/ ?& ?/, and))
  const spoken = word.replace(/[^a-z\d]/g, (symbol) => SPOKEN[symbol] ?? '')
  return word.endsWith('++') ? [spoken, word.replace('++', 'pp')] : [spoken]
}

/**
 * Finds the words in `text` that contain punctuation, such as `c++`, and lists their spellings
 * without it, such as `cplusplus` and `cpp`.
 */
export function spellOutSymbolWordsInText(text: string): string[] {
  const words = [...(text.match(SYMBOL_WORD) ?? []), ...(text.match(SPACED_WORD) ?? [])]
  if (ENDS_IN_DOT_NET.test(text)) words.push('.net')
  return words.flatMap(spellOutSymbols)
}

/**
 * Whether a word is still worth searching for once its symbols are removed. For example, `Disney+`
 * leaves the useful word `Disney`, but `C++` leaves only `C`.
 */
export function isSearchableWithoutSymbols(word: string): boolean {
  return word !== '.net' && /[a-z]{3}|\d{2}/.test(word)
}
