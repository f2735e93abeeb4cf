const MAX_LENGTH = 512

/**
 * Returns the canonical form of an OAuth issuer's URL, or undefined if the value is not a valid
 * issuer URL. The list of trusted issuers, the block list and the caches all use this form, so a
 * different spelling of a URL cannot get around them.
 *
 * RFC 8414 §2 allows no query or fragment. An http URL passes here, and the HTTP client decides
 * later whether it may be fetched.
 */
export function normalizeIssuerUrl(value: unknown): string | undefined {
  if (typeof value !== 'string' || value.length > MAX_LENGTH) return undefined
  // A URL that two programs could read differently is refused. For example, `new URL` accepts
  // spaces, backslashes and missing slashes, and a proxy may read %2f as a slash.
  if (!/^https?:\/\/(?!\/)[!-~]+$/i.test(value) || /[?#@\\%;]/.test(value)) return undefined
  if (!URL.canParse(value)) return undefined
  const url = new URL(value)
  return getOriginWithoutTrailingDots(url) + (url.pathname === '/' ? '' : url.pathname)
}

/** Returns a URL's origin without the dots that may end its host name, which `URL.origin` keeps. */
export function getOriginWithoutTrailingDots({ protocol, hostname, port }: URL): string {
  let end = hostname.length
  while (end > 1 && hostname[end - 1] === '.') end--
  return `${protocol}//${hostname.slice(0, end)}${port && `:${port}`}`
}

/**
 * Lists the entries that would block this URL if they were on the operator's block list. For
 * `https://a.example/x/y`, they are `a.example`, `a.example/x` and `a.example/x/y`.
 */
export function listHostAndPathPrefixes(text: string): string[] {
  const url = new URL(text)
  const host = getOriginWithoutTrailingDots(url).slice(`${url.protocol}//`.length)
  const names = [host]
  for (const segment of url.pathname.split('/')) {
    if (segment) names.push(`${names.at(-1)}/${segment}`)
  }
  return names
}
