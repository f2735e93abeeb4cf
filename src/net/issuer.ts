const MAX_LENGTH = 512

/**
 * The one spelling of an issuer URL, used for trust, blocks, binding and caching alike.
 * RFC 8414 §2: it has no query or fragment. The guarded fetch decides whether http will do.
 */
export function parseIssuer(value: unknown): string | undefined {
  if (typeof value !== 'string' || value.length > MAX_LENGTH) return undefined
  // The URL parser would forgive spaces, backslashes and missing slashes; a proxy may read %2f as /.
  if (!/^https?:\/\/(?!\/)[!-~]+$/i.test(value) || /[?#@\\%;]/.test(value)) return undefined
  if (!URL.canParse(value)) return undefined
  const { origin, pathname } = new URL(value)
  return pathname === '/' ? origin : origin + pathname
}

/** RFC 8414 §3.1: the well-known part goes between the host and any path. */
export function metadataUrl(issuer: string): string {
  const { origin, pathname } = new URL(issuer)
  return `${origin}/.well-known/oauth-authorization-server${pathname.replace(/\/$/, '')}`
}
