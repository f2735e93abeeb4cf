// What an operator can do when PostgreSQL or Redis cannot be opened.

/**
 * A list of known errors, with advice for the operator on each. A pattern is matched against the
 * text "<error code> <error message>".
 */
type AdviceTable = [pattern: RegExp, advice: string][]

export const REQUIRED_RIGHTS =
  'The role needs CONNECT on the database, USAGE and CREATE on the schema, and must own the tables'

const TLS_ADVICE: AdviceTable = [
  [
    /SELF_SIGNED_CERT|UNABLE_TO_(VERIFY_LEAF|GET_ISSUER)|CERT_SIGNATURE_FAILURE/,
    'Add sslrootcert=<the file of its CA> to the URL, or use uselibpqcompat=true&sslmode=require to encrypt without checking the certificate',
  ],
  [
    /ERR_TLS_CERT_ALTNAME_INVALID/,
    'Use the host name in the certificate, or add uselibpqcompat=true&sslmode=verify-ca and sslrootcert=<the file of its CA> to the URL',
  ],
  [
    /CERT_HAS_EXPIRED|CERT_NOT_YET_VALID/,
    'Renew the certificate, or put uselibpqcompat=true&sslmode=require in the URL, with no sslrootcert, to encrypt without checking it',
  ],
  [
    /valid client certificate|ALERT_(CERTIFICATE_REQUIRED|UNKNOWN_CA)/,
    'Add sslcert=<file> and sslkey=<file> to the URL, for a client certificate that it trusts',
  ],
  [
    /^ERR_OSSL|Failed to parse CRL/,
    "Check that the URL's certificate and key files are in PEM format and belong together. An encrypted key needs sslpassword",
  ],
]

export const POSTGRES_ADVICE: AdviceTable = [
  ...TLS_ADVICE,
  [/does not support SSL/, 'Turn TLS on there, or put sslmode=disable in the URL'],
  [
    /SSL (connection is )?required|pg_hba\.conf.*(no encryption|SSL off)/i,
    'If it takes only TLS, put sslmode=verify-full in the URL',
  ],
  [/startup parameter.*options/, 'Behind a pooler, put options in the URL, and not in PGOPTIONS'],
  [/no schema has been selected/, `Create the schema that search_path names. ${REQUIRED_RIGHTS}`],
  [/^42501 /, REQUIRED_RIGHTS],
  [
    /^(28000|28P01) |password must be a string/,
    "Check the URL's user and password, and pg_hba.conf",
  ],
  [/^3D000 /, 'Create it, or correct its name in the URL'],
  [
    /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|57P03) |timeout expired/,
    "Check the URL's host and port, and that PostgreSQL is running. To wait longer for it, add connect_timeout=<seconds> to the URL",
  ],
  [/^25006 /, 'Name the primary, and a role whose default_transaction_read_only is off'],
  [/^53100 /, "Free some space on PostgreSQL's disk"],
]

export const REDIS_ADVICE: AdviceTable = [
  [
    /SELF_SIGNED_CERT|UNABLE_TO_(VERIFY_LEAF|GET_ISSUER)|CERT_SIGNATURE_FAILURE|ALTNAME_INVALID/,
    'Use the host name in its certificate. For a private CA or a self-signed certificate, add sslrootcert=<its file> to the URL, or set NODE_EXTRA_CA_CERTS outside .env. sslmode=no-verify encrypts without checking the certificate',
  ],
  ...TLS_ADVICE,
  [/WRONGPASS|NOAUTH/, "Check the URL's user and password"],
  [
    /^E[A-Z_]+ |timeout|timed out|closed/i,
    'Check the URL, and that Redis is running. With TLS, the URL starts with rediss://',
  ],
]

/** Looks up the advice for an error's innermost cause. */
export function findAdviceForError(table: AdviceTable, error: Error): string | undefined {
  if (error.cause instanceof Error) return findAdviceForError(table, error.cause)
  const text = `${(error as NodeJS.ErrnoException).code} ${error.message}`
  return table.find(([pattern]) => pattern.test(text))?.[1]
}
