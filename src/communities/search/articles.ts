// Some languages write articles, conjunctions and prepositions as the first letters of the next
// word: Arabic `الرياضة` is "the sport", and `رياضة` is "sport". This file removes those letters,
// so that a search finds both forms. Its input must already be normalized by `normalizeTextForSearch`.

/**
 * The fewest letters that must remain when an attached article or preposition is removed from the
 * front of a word. A shorter remainder is unlikely to be a word of its own.
 */
const MIN_REMAINDER_LENGTH = 2
const MAX_ATTACHED_LENGTH = 4

/**
 * Matches a string that consists only of the conjunctions, prepositions and articles that some
 * languages attach to the front of a word.
 */
const ATTACHED = new RegExp(
  `^(?:${[
    // This matches what Arabic attaches to the front of a word, in this order: its word for "and"
    // or "so", a preposition, and its word for "the". Each is optional. "For the" is contracted to
    // `لل`.
    '[وف]?(?:[بكل]|[بك]?ال|لل)?',
    // This matches what Hebrew attaches to the front of a word, in this order: its word for "and",
    // its word for "that" or "when", a preposition, and its word for "the".
    'ו?(?:כ?ש)?(?:[בכל]|מ?ה?)',
    // This matches what Syriac attaches to the front of a word, in this order: its words for "and",
    // "of", and either "in" or "to".
    'ܘ?ܕ?[ܒܠ]?',
    // This matches the prepositions that Amharic attaches to the front of a word. They mean "of",
    // "in", "for", "from", "about" and "like".
    '[የበለከ]|ስለ|እንደ',
  ].join('|')})$`,
)

/**
 * Matches an article that is attached to the start of a word: the Arabic or Hebrew "the", or a
 * shortened French, Italian or Catalan article, such as the `l'` of `l'été`.
 */
const ARTICLE = /^(?:[وف]?(?:[بك]?ال|لل)(?=..)|ו?ה(?=..)|(?:l|d|un|dell|dall|all|nell|sull)'(?=..))/

/** Whether a word is in a script that attaches articles and prepositions to the next word. */
export function isInScriptWithPrefixParticles(word: string): boolean {
  return /^[\p{sc=Arabic}\p{sc=Hebrew}\p{sc=Syriac}\p{sc=Ethiopic}]/u.test(word)
}

/**
 * Lists what remains of a word when an attached article, conjunction or preposition is removed from
 * its front, as when Arabic "and-the-sport" becomes "the-sport" or "sport". Only a dictionary could
 * tell whether those first letters are part of the word itself, so every possibility is listed.
 */
export function listFormsWithoutPrefixParticles(word: string): string[] {
  if (!isInScriptWithPrefixParticles(word)) return []
  const forms: string[] = []
  const maxLength = Math.min(MAX_ATTACHED_LENGTH, word.length - MIN_REMAINDER_LENGTH)
  for (let length = 1; length <= maxLength; length++) {
    if (ATTACHED.test(word.slice(0, length))) forms.push(word.slice(length))
  }
  return forms
}

/** Takes the article off the front of a word that has one. */
export function stripLeadingArticle(word: string): string {
  return word.replace(ARTICLE, '')
}
