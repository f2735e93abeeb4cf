const UNCHECKED = 'uselibpqcompat=true&sslmode=require'

/** By Node's error code where there is one, else by the words of pg, PostgreSQL or PgBouncer. */
const CURES: [RegExp, string][] = [
  [
    /SELF_SIGNED_CERT|UNABLE_TO_(VERIFY_LEAF|GET_ISSUER)|CERT_SIGNATURE_FAILURE/,
    `Add sslrootcert=<the file of its CA> to the URL, or ${UNCHECKED} to encrypt without checking the certificate`,
  ],
  [
    /ERR_TLS_CERT_ALTNAME_INVALID/,
    'Use the host name in the certificate, or add uselibpqcompat=true&sslmode=verify-ca and sslrootcert=<the file of its CA> to the URL',
  ],
  [
    /CERT_HAS_EXPIRED|CERT_NOT_YET_VALID/,
    `Renew the certificate, or put ${UNCHECKED} in the URL, with no sslrootcert, to encrypt without checking it`,
  ],
  [/does not support SSL/, 'Turn TLS on there, or put sslmode=disable in the URL'],
  [
    /SSL (connection is )?required|pg_hba\.conf.*(no encryption|SSL off)/i,
    'If it takes only TLS, put sslmode=verify-full in the URL',
  ],
  [
    /valid client certificate|ALERT_(CERTIFICATE_REQUIRED|UNKNOWN_CA)/,
    'Add sslcert=<file> and sslkey=<file> to the URL, for a client certificate that it trusts',
  ],
  [
    /^(ENOENT|EACCES|EISDIR) .*, (open|read)\b/,
    "The URL's sslrootcert, sslcert and sslkey must name files that this user can read",
  ],
  [/no schema has been selected/, 'Create the schema that search_path names, for this user'],
]

/** What the operator can do about a failure to open PostgreSQL, if that is known. */
export function cureFor(error: Error): string | undefined {
  if (error.cause instanceof Error) return cureFor(error.cause)
  const text = `${(error as NodeJS.ErrnoException).code} ${error.message}`
  return CURES.find(([pattern]) => pattern.test(text))?.[1]
}
