// Cleans up a pasted token, and prints untrusted text safely to a terminal.

/**
 * Removes what people paste along with a token: quotes, line breaks, and a header's name and
 * scheme.
 */
export function cleanPastedToken(pasted: string): string {
  return pasted
    .replace(/["']/g, '')
    .replace(/^\s*(authorization:\s*)?((bearer|dpop)\s+)?/i, '')
    .replace(/\s+/g, '')
}

/** Replaces control characters, so that untrusted text cannot send commands to a terminal. */
export function replaceControlCharacters(line: string): string {
  return line.replace(/[\p{Cc}\p{Cf}]/gu, '\ufffd')
}

/** Writes a line, which may hold untrusted text, to standard output. */
export function printSanitizedLine(line: string): void {
  console.log(replaceControlCharacters(line))
}
