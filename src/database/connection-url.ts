// What the URLs of PostgreSQL and Redis have in common. They hold passwords, so no message that is
// built here shows a value from one.

export interface ConnectionUrl {
  /** The URL without its query, and with its password escaped. */
  address: string
  parameters: UrlParameters
}

/** Splits a URL into the address of the server and the parameters of the connection. */
export function splitConnectionUrl(url: string): ConnectionUrl {
  const escapedUrl = escapePassword(url)
  const queryStart = escapedUrl.search(/[?#]|$/)
  return {
    address: escapedUrl.slice(0, queryStart).replaceAll(' ', '%20'),
    parameters: new UrlParameters(escapedUrl.slice(queryStart + 1)),
  }
}

/**
 * Escapes a password that was pasted into a URL as it is. A URL parser takes a `/`, `?` or `#` in
 * it for the end of the host, and would then use a part of the password as a host or a port.
 */
function escapePassword(url: string): string {
  const [, schemeAndUser, rest] = /^(\w+:\/\/[^:/?#[]*:)(.*)$/s.exec(url) ?? []
  if (!schemeAndUser || !rest) return url

  // The password ends at the last @. One in the query, as in ?user=me@example, does not count.
  const isValidUrl = URL.canParse(url.replace('@/', '@host/'))
  const [beforeQuery = ''] = rest.split(/\?[\w.&-]+=/)
  const end = (isValidUrl || beforeQuery.includes('@') ? beforeQuery : rest).lastIndexOf('@')
  // In a valid URL, an @ that is followed by neither a port nor a path is part of the database's name.
  const isInDatabaseName = isValidUrl && /^[^/?#]*\/[^/?#]*@[^/:@]*$/.test(beforeQuery)
  if (end < 0 || isInDatabaseName) return url

  let password = rest.slice(0, end)
  // In a password that was not encoded, node-postgres still decodes a % before two digits, so that stays.
  if (!isPercentEncoded(password)) password = password.replace(/%(?![0-7]\d)/g, '%25')
  return schemeAndUser + password.replace(/[/?#]/g, encodeURIComponent) + rest.slice(end)
}

function isPercentEncoded(text: string): boolean {
  try {
    decodeURIComponent(text)
    return !text.includes(' ')
  } catch (error) {
    if (error instanceof URIError) return false
    throw error
  }
}

/**
 * The parameters in a URL's query. Reading one removes it, so that those that nothing has read can
 * be reported at the end.
 */
export class UrlParameters {
  /** Sentences about parameters that are not obeyed as they were written. */
  readonly warnings: string[] = []
  readonly #values: Map<string, string>

  constructor(query: string) {
    // A request for TLS must not be lost because it was appended with a wrong separator, or because
    // its = was percent-encoded.
    const normalized = query
      .replace(/#|[?;](?=\w*(ssl|tls))|[, ](?=(sslmode|ssl|tls)=)/gi, '&')
      .replace(/(?<=(^|&)(ssl|tls)\w*)%3D/gi, '=')
    this.#values = new Map(new URLSearchParams(normalized))
  }

  /** The names and values that have not been taken yet. */
  get remaining(): [name: string, value: string][] {
    return [...this.#values]
  }

  /** Removes the parameters with these names, and returns the first value that is not empty. */
  take(...names: string[]): string | undefined {
    const value = names.map((name) => this.#values.get(name)).find(Boolean)
    for (const name of names) this.#values.delete(name)
    return value
  }

  /** Removes a parameter and returns its value as a number. Any other value gets a warning. */
  takeNumber(name: string): number | undefined {
    const value = this.take(name)
    if (value === undefined) return undefined
    if (/^\s*-?\d+(\.\d+)?\s*$/.test(value)) return Number(value)
    this.warn(name, 'is ignored, because its value is not a number')
    return undefined
  }

  /** Adds a warning that starts with the parameter's name. An odd name may be part of a password. */
  warn(name: string, problem: string): void {
    const subject = /^[\w.;[\]-]{1,40}$/.test(name) ? `the parameter ${name}` : 'a parameter'
    this.warnings.push(`${subject} ${problem}`)
  }
}
