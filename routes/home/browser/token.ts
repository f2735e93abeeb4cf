// Reads a pasted token in the browser. Nothing here verifies a signature or sends a request.

export type TokenKind = 'service' | 'session' | 'oauth'

/** A decoded JWT. Its header and claims are unverified, and may hold values of any type. */
export interface Token {
  text: string
  header: Record<string, unknown>
  claims: Record<string, unknown>
  /**
   * The kind of token, or undefined if the token looks like none of the kinds that the server
   * knows.
   */
  kind: TokenKind | undefined
  /** The DID of the account that the token claims to speak for. */
  caller: string | undefined
}

const SESSION_SCOPES: unknown[] = [
  'com.atproto.access',
  'com.atproto.appPass',
  'com.atproto.appPassPrivileged',
]
const MAX_SHOWN_LENGTH = 200

/**
 * Finds the token in text that a visitor has pasted. The text may be the bare token, a whole
 * `Authorization` header, a quoted string or a JSON response.
 */
export function extractTokenFromPastedText(pasted: string): string {
  const fromJson = /"(?:token|accessJwt|access_token)"\s*:\s*"([^"]+)"/.exec(pasted)?.[1]
  return (fromJson ?? pasted)
    .replace(/["']/g, '')
    .replace(/^\s*(authorization:\s*)?((bearer|dpop)\s+)?/i, '')
    .replace(/\s/g, '')
}

/** Decodes a JWT. Returns undefined if the text is not one. */
export function decodeToken(text: string): Token | undefined {
  if (!/^[\w-]+\.[\w-]+\.[\w-]*$/.test(text)) return undefined
  const [header, claims] = text.split('.', 2).map(decodeJwtPart)
  if (!header || !claims) return undefined
  const subject = claims.sub ?? claims.iss
  const caller = isDid(subject) ? subject : undefined
  return { text, header, claims, kind: detectTokenKind(header, claims), caller }
}

function decodeJwtPart(base64url: string): Record<string, unknown> | undefined {
  try {
    const binary = atob(base64url.replaceAll('-', '+').replaceAll('_', '/'))
    const bytes = Uint8Array.from(binary, (character) => character.charCodeAt(0))
    const value = JSON.parse(new TextDecoder().decode(bytes))
    const isObject = typeof value === 'object' && value !== null && !Array.isArray(value)
    return isObject ? value : undefined
  } catch (error) {
    const isMalformed = error instanceof SyntaxError || error instanceof DOMException
    if (!isMalformed) throw error
    return undefined
  }
}

/**
 * Tells from the header and claims whether a token is a session, service or OAuth token. This code
 * runs in the browser, and follows the same rules as the server.
 */
function detectTokenKind(
  header: Token['header'],
  { iss, scope }: Token['claims'],
): TokenKind | undefined {
  const hasSessionScope = SESSION_SCOPES.includes(scope)
  if (iss === undefined) return hasSessionScope ? 'session' : undefined
  if (isDid(iss))
    return hasSessionScope && getNormalizedTyp(header) === 'at+jwt' ? 'session' : 'service'
  return typeof iss === 'string' && /^https?:\/\//i.test(iss) ? 'oauth' : undefined
}

/** Returns a header's `typ` in lower case, without the optional `application/` prefix. */
export function getNormalizedTyp({ typ = 'JWT' }: Token['header']): string | undefined {
  return typeof typ === 'string' ? typ.toLowerCase().replace(/^application\//, '') : undefined
}

function isDid(value: unknown): value is string {
  return typeof value === 'string' && /^did:[a-z\d]+:[\w.:%-]*[\w.-]$/.test(value)
}

/**
 * Formats a claim's value as JSON for display, and truncates a long value. Invisible characters,
 * such as a right-to-left override, are escaped, because they could disguise the value.
 */
export function formatClaimForDisplay(value: unknown): string {
  if (value === undefined) return 'missing'
  const toEscape = (character: string) => `\\u{${character.codePointAt(0)?.toString(16)}}`
  const json = JSON.stringify(value).replace(/\p{C}/gu, toEscape)
  return json.length > MAX_SHOWN_LENGTH ? `${json.slice(0, MAX_SHOWN_LENGTH)}…` : json
}
