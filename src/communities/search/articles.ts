// Some languages write articles, conjunctions and prepositions as the first letters of the next word:
// Arabic `الرياضة` is "the sport", and `رياضة` is "sport". All text here is already folded.

/** A shorter remainder is more likely the end of another word than a word of its own. */
const MIN_REMAINDER_LENGTH = 2
const MAX_ATTACHED_LENGTH = 4

/** Matches a whole sequence of small words that can be attached to the front of a word. */
const ATTACHED = new RegExp(
  `^(?:${[
    // Arabic has "and" or "so", then a preposition, then "the". After "for", "the" loses a letter.
    '[وف]?(?:[بكل]|[بك]?ال|لل)?',
    // Hebrew has "and", then "that" or "when", then a preposition, then "the".
    'ו?(?:כ?ש)?(?:[בכל]|מ?ה?)',
    // Syriac has "and", then "of", then "in" or "to".
    'ܘ?ܕ?[ܒܠ]?',
    // Amharic has "of", "in", "for", "from", "about" and "like".
    '[የበለከ]|ስለ|እንደ',
  ].join('|')})$`,
)

/**
 * Matches an article at the start of a word: that of Arabic or Hebrew, or one that French, Italian or
 * Catalan shortens before a vowel, as in `l'été`.
 */
const ARTICLE = /^(?:[وف]?(?:[بك]?ال|لل)(?=..)|ו?ה(?=..)|(?:l|d|un|dell|dall|all|nell|sull)'(?=..))/

/** Whether a word is in a script that attaches small words to the front of others. */
export function canHaveAttachedWords(word: string): boolean {
  return /^[\p{sc=Arabic}\p{sc=Hebrew}\p{sc=Syriac}\p{sc=Ethiopic}]/u.test(word)
}

/**
 * Lists what may be left of a word when the small words at its front are taken off. Only a dictionary
 * could tell whether those letters belong to the word itself, so every possibility is listed.
 */
export function listBareForms(word: string): string[] {
  if (!canHaveAttachedWords(word)) return []
  const forms: string[] = []
  const maxLength = Math.min(MAX_ATTACHED_LENGTH, word.length - MIN_REMAINDER_LENGTH)
  for (let length = 1; length <= maxLength; length++) {
    if (ATTACHED.test(word.slice(0, length))) forms.push(word.slice(length))
  }
  return forms
}

/** Takes the article off the front of a word that has one. */
export function removeArticle(word: string): string {
  return word.replace(ARTICLE, '')
}
