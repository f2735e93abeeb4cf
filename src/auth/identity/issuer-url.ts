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
  const url = new URL(value)
  return originOf(url) + (url.pathname === '/' ? '' : url.pathname)
}

/** The URL parser respells a host's case, digits and default port, but keeps a final dot. */
export function originOf({ protocol, hostname, port }: URL): string {
  let end = hostname.length
  while (end > 1 && hostname[end - 1] === '.') end--
  return `${protocol}//${hostname.slice(0, end)}${port && `:${port}`}`
}

/** The names under which a URL can be blocked: its host, then each longer path. None has a scheme. */
export function blockNames(text: string): string[] {
  const url = new URL(text)
  const names = [originOf(url).slice(url.protocol.length + 2)]
  for (const part of url.pathname.split('/')) if (part) names.push(`${names.at(-1)}/${part}`)
  return names
}
