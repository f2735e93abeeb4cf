const MAX_LENGTH = 512

/**
 * Returns the canonical form of an issuer's URL, or undefined if the value is not a valid one.
 * Trust, blocks and caches all compare this form, so another spelling cannot get around them.
 * RFC 8414 §2 allows no query or fragment. Whether http is allowed is decided when it is fetched.
 */
export function parseIssuer(value: unknown): string | undefined {
  if (typeof value !== 'string' || value.length > MAX_LENGTH) return undefined
  // Spellings that two programs could read differently are refused. The URL parser would forgive
  // spaces, backslashes and missing slashes, and a proxy may read %2f as a slash.
  if (!/^https?:\/\/(?!\/)[!-~]+$/i.test(value) || /[?#@\\%;]/.test(value)) return undefined
  if (!URL.canParse(value)) return undefined
  const url = new URL(value)
  return getOrigin(url) + (url.pathname === '/' ? '' : url.pathname)
}

/** Returns a URL's origin without the dots that may end its host name, which `URL.origin` keeps. */
export function getOrigin({ protocol, hostname, port }: URL): string {
  let end = hostname.length
  while (end > 1 && hostname[end - 1] === '.') end--
  return `${protocol}//${hostname.slice(0, end)}${port && `:${port}`}`
}

/**
 * Lists the names whose block would cover this URL. For `https://a.example/x/y`, they are
 * `a.example`, `a.example/x` and `a.example/x/y`.
 */
export function listBlockNames(text: string): string[] {
  const url = new URL(text)
  const host = getOrigin(url).slice(`${url.protocol}//`.length)
  const names = [host]
  for (const segment of url.pathname.split('/')) {
    if (segment) names.push(`${names.at(-1)}/${segment}`)
  }
  return names
}
