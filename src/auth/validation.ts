// Helpers for validating the options of `createAuth` and a route's config.

export const FLAG_OPTIONS = ['strict', 'development', 'skipVerify', 'allowPrivateNetwork'] as const
export const FUNCTION_OPTIONS = ['allow', 'admit', 'onVerdict', 'fetch'] as const
export const OPTION_NAMES: readonly string[] = [
  'did',
  'serviceId',
  'serviceType',
  'audiences',
  'publicUrl',
  'plcUrl',
  'credentials',
  'trustedIssuers',
  'accountCheck',
  'failureLimit',
  'store',
  'defaultAuth',
  'cures',
  'failures',
  ...FLAG_OPTIONS,
  ...FUNCTION_OPTIONS,
]

/**
 * If the first argument is falsy, throws a TypeError that names the setting and says what its value
 * must be.
 */
export function assertSetting(isValid: unknown, name: string, expected: string): asserts isValid {
  if (!isValid) throw new TypeError(`coves-auth: ${name} must be ${expected}`)
}

/** Returns whether the value is an array of strings that all pass the given test. */
export function isListOfValidStrings(list: unknown, isValid: (text: string) => unknown): boolean {
  return Array.isArray(list) && list.every((item) => typeof item === 'string' && isValid(item))
}

/**
 * Throws if the options object has an unknown key. The error suggests a known name that is similar.
 */
export function rejectUnknownOptions(options: object, names: readonly string[]): void {
  const unknown = Object.keys(options).find((name) => !names.includes(name))
  if (unknown === undefined) return
  const meant = names.find((name) => isLikelyTypo(unknown.toLowerCase(), name.toLowerCase()))
  const hint = meant ? `did you mean "${meant}"?` : `the options are ${names.join(', ')}`
  throw new TypeError(`coves-auth: unknown option ${JSON.stringify(unknown)}; ${hint}`)
}

/**
 * Returns whether one name looks like a typo of the other: they differ only in one run of at most
 * two characters, and have at least three characters in common.
 */
function isLikelyTypo(a: string, b: string): boolean {
  const shorter = Math.min(a.length, b.length)
  let sameAtStart = 0
  while (sameAtStart < shorter && a[sameAtStart] === b[sameAtStart]) sameAtStart++
  let sameAtEnd = 0
  while (sameAtStart + sameAtEnd < shorter && a.at(-1 - sameAtEnd) === b.at(-1 - sameAtEnd)) {
    sameAtEnd++
  }
  const same = sameAtStart + sameAtEnd
  return same >= 3 && Math.max(a.length, b.length) - same <= 2
}
