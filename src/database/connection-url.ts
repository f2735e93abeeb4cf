// Parsing that PostgreSQL and Redis URLs share. These URLs contain passwords, so no message built
// here includes a value from the URL.

export interface ConnectionUrl {
  /** The URL without its query, and with its password escaped. */
  address: string
  parameters: UrlParameters
}

/** Splits a URL into the address of the server and the parameters of the connection. */
export function splitConnectionUrl(url: string): ConnectionUrl {
  const escapedUrl = percentEncodePasswordInUrl(url)
  const queryStart = escapedUrl.search(/[?#]|$/)
  return {
    address: escapedUrl.slice(0, queryStart).replaceAll(' ', '%20'),
    parameters: new UrlParameters(escapedUrl.slice(queryStart + 1)),
  }
}

/**
 * Percent-encodes the password in a URL, in case it was pasted in unencoded. A URL parser treats a
 * `/`, `?` or `#` in the password as the end of the host, and would then use part of the password
 * as the host or the port.
 */
function percentEncodePasswordInUrl(url: string): string {
  const [, schemeAndUser, rest] = /^(\w+:\/\/[^:/?#[]*:)(.*)$/s.exec(url) ?? []
  if (!schemeAndUser || !rest) return url

  // The password ends at the last @ before the query. An @ inside the query, as in
  // ?user=me@example, is not the end of a password.
  const isValidUrl = URL.canParse(url.replace('@/', '@host/'))
  const [beforeQuery = ''] = rest.split(/\?[\w.&-]+=/)
  const end = (isValidUrl || beforeQuery.includes('@') ? beforeQuery : rest).lastIndexOf('@')
  // In a URL such as postgres://host:5432/my@db, the @ is part of the database's name, and there is
  // no password. Such a URL is valid as it stands, and has no port or path after the @.
  const isInDatabaseName = isValidUrl && /^[^/?#]*\/[^/?#]*@[^/:@]*$/.test(beforeQuery)
  if (end < 0 || isInDatabaseName) return url

  let password = rest.slice(0, end)
  // If the password is not already encoded, escape its % signs too. Leave sequences such as %41
  // alone, because node-postgres decodes those even in a password that is otherwise unencoded.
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
 * The parameters in a URL's query string. Reading a parameter with the `takeParameter` method
 * removes it, so the parameters left at the end can be reported as unsupported.
 */
export class UrlParameters {
  /** Warnings for the operator about URL parameters that are ignored, or not applied as written. */
  readonly warnings: string[] = []
  readonly #values: Map<string, string>

  constructor(query: string) {
    // Repair a TLS parameter that follows a wrong separator, as in `a=1?sslmode=require`, or whose
    // `=` is percent-encoded. Otherwise the parameter would be missed, and the connection might not
    // be encrypted.
    const normalized = query
      .replace(/#|[?;](?=\w*(ssl|tls))|[, ](?=(sslmode|ssl|tls)=)/gi, '&')
      .replace(/(?<=(^|&)(ssl|tls)\w*)%3D/gi, '=')
    this.#values = new Map(new URLSearchParams(normalized))
  }

  /** The URL parameters that have not been read yet. Reading a parameter removes it. */
  get remaining(): [name: string, value: string][] {
    return [...this.#values]
  }

  /**
   * Removes the URL parameters with these names, and returns the first of their values that is not
   * empty.
   */
  takeParameter(...names: string[]): string | undefined {
    const value = names.map((name) => this.#values.get(name)).find(Boolean)
    for (const name of names) this.#values.delete(name)
    return value
  }

  /**
   * Removes a URL parameter and returns its value as a number. If the value is not a number, this
   * records a warning and returns undefined.
   */
  takeNumericParameter(name: string): number | undefined {
    const value = this.takeParameter(name)
    if (value === undefined) return undefined
    if (/^\s*-?\d+(\.\d+)?\s*$/.test(value)) return Number(value)
    this.addParameterWarning(name, 'is ignored, because its value is not a number')
    return undefined
  }

  /**
   * Records a warning about a URL parameter. If `name` does not look like a parameter's name, the
   * warning leaves it out, because it may be a piece of a password.
   */
  addParameterWarning(name: string, problem: string): void {
    const subject = /^[\w.;[\]-]{1,40}$/.test(name) ? `the parameter ${name}` : 'a parameter'
    this.warnings.push(`${subject} ${problem}`)
  }
}
