// Turns the TLS parameters of a PostgreSQL or Redis URL into Node's TLS options. The rule is that a
// URL which asks for TLS, in the spelling of any client library, never connects without it.
import { existsSync, readFileSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import {
  type ConnectionOptions,
  createSecureContext,
  rootCertificates,
  type SecureContextOptions,
  type SecureVersion,
} from 'node:tls'
import type { UrlParameters } from './connection-url.js'

/** The TLS modes of a connection, ordered from the least secure to the most secure. */
const MODES = ['disable', 'no-verify', 'verify-ca', 'verify-full'] as const
type Mode = (typeof MODES)[number]

const TLS_VERSIONS: SecureVersion[] = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3']

/** Where Debian, Red Hat, and Alpine or macOS keep the certificates that the system trusts. */
const SYSTEM_CA_FILES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/cert.pem',
]

const OFF = /^(0|false|no|off|none|disabled?)$/i
const ON = /^(|1|true|yes|on|required?|strict)$/i
const SWITCHES = ['ssl', 'tls', 'requiressl', 'ssl_cert_reqs']
const ABOUT_TLS = /ssl|tls|encrypt/i

/**
 * URL parameters that only adjust how TLS is used. Their presence in a URL does not turn TLS on.
 */
const NO_REQUEST = ['sslcompression', 'sslsni', 'sslcertmode', 'sslkeylogfile', 'sslnegotiation']

/**
 * Removes the parameters about TLS from a URL's parameters, and returns them as options for Node's
 * TLS. Returns false if they turn TLS off, and undefined if they neither ask for TLS nor turn it
 * off. Pass true for `isRequired` if another part of the URL, such as its scheme, asks for TLS.
 */
export function takeTlsOptionsFromUrlParams(
  parameters: UrlParameters,
  isRequired: boolean,
): ConnectionOptions | false | undefined {
  // In each call, the first name is the one that libpq, PostgreSQL's C client, gives the parameter.
  // Any further names are what other drivers, such as Python's Redis client, call it.
  const files = {
    ca: parameters.takeParameter('sslrootcert', 'ssl_ca_certs', 'sslca'),
    cert: parameters.takeParameter('sslcert', 'ssl_certfile'),
    key: parameters.takeParameter('sslkey', 'ssl_keyfile'),
    crl: parameters.takeParameter('sslcrl'),
  }
  const passphrase = parameters.takeParameter('sslpassword')
  const minVersion = takeTlsVersionParam(parameters, 'ssl_min_protocol_version')
  const maxVersion = takeTlsVersionParam(parameters, 'ssl_max_protocol_version')
  const statedMode = takeEffectiveSslModeParam(parameters, files.ca !== undefined)
  const switchedMode = takeSslModeFromBooleanParams(parameters)
  const hasUnknownRequest = takeUnknownParamsAndInferTls(parameters, statedMode === 'disable')
  const hasDetails = [...Object.values(files), passphrase, minVersion, maxVersion].some(Boolean)

  // `sslmode` normally decides the mode. But `sslmode=disable` is overridden if anything else in
  // the URL asks for TLS.
  let mode = statedMode
  if (mode === undefined || mode === 'disable')
    mode = getStrictestSslMode([statedMode, switchedMode])
  const isImplied = isRequired || hasUnknownRequest || (hasDetails && statedMode !== 'disable')
  if (isImplied && (mode === undefined || mode === 'disable')) mode = 'verify-full'
  // `sslrootcert=system` trusts the public certificate authorities, from which anyone can get a
  // certificate. The host name in the certificate must then be checked too.
  if (files.ca === 'system') mode = 'verify-full'

  if (mode === undefined) return undefined
  if (mode === 'disable') return false
  if (statedMode === 'disable') {
    parameters.addParameterWarning(
      'sslmode',
      'is ignored, because another part of the URL asks for TLS',
    )
  }

  const options: ConnectionOptions = {}
  if (mode === 'no-verify') options.rejectUnauthorized = false
  if (mode === 'verify-ca') options.checkServerIdentity = () => undefined
  if (hasDetails) {
    // Create the secure context once, for all connections to share, because parsing a bundle of
    // certificates is slow.
    const context = { ...readTlsFiles(files), passphrase, minVersion, maxVersion }
    options.secureContext = createSecureContext(context)
  }
  return options
}

/**
 * Removes `sslmode` from `parameters`, and returns the TLS mode that it asks for. The values mean
 * what they do in node-postgres, which is stricter than PostgreSQL's C client, libpq, in two ways.
 * First, `sslmode=require` also verifies the certificate, unless the URL has `uselibpqcompat=true`.
 * Second, `sslmode=allow` and `sslmode=prefer` never fall back to a connection without TLS.
 */
function takeEffectiveSslModeParam(
  parameters: UrlParameters,
  hasCaFile: boolean,
): Mode | undefined {
  const followsLibpq = parameters.takeParameter('uselibpqcompat') === 'true'
  const value = parameters.takeParameter('sslmode')?.toLowerCase()
  switch (value) {
    case undefined:
    case 'disable':
    case 'no-verify':
    case 'verify-full':
      return value
    case 'verify-ca':
      return hasCaFile ? 'verify-ca' : 'verify-full'
    case 'require':
      if (!followsLibpq) return 'verify-full'
      return hasCaFile ? 'verify-ca' : 'no-verify'
    case 'allow':
    case 'prefer':
      parameters.addParameterWarning(
        'sslmode',
        'is taken to require TLS: there is no fallback to plain text',
      )
      return followsLibpq && value === 'prefer' ? 'no-verify' : 'verify-full'
    default:
      parameters.addParameterWarning(
        'sslmode',
        'has an unknown value, and is taken to mean verify-full',
      )
      return 'verify-full'
  }
}

/**
 * Removes the parameters that turn TLS on or off, such as `ssl=true`, and returns the strictest
 * mode that they ask for. It knows the spellings of node-postgres, ioredis, libpq and Python's
 * Redis client.
 */
function takeSslModeFromBooleanParams(parameters: UrlParameters): Mode | undefined {
  const modes: Mode[] = []
  for (const [name, value] of parameters.remaining) {
    if (!SWITCHES.includes(name)) continue
    parameters.takeParameter(name)
    const skipsChecks = name === 'ssl_cert_reqs' ? /^(cert_)?none$/i : /^no-verify$/i
    if (skipsChecks.test(value)) {
      modes.push('no-verify')
    } else if (OFF.test(value)) {
      if (name === 'ssl') modes.push('disable')
    } else {
      modes.push('verify-full')
      if (!ON.test(value))
        parameters.addParameterWarning(name, 'has an unknown value, and is taken to ask for TLS')
    }
  }
  return getStrictestSslMode(modes)
}

/**
 * Removes each unknown parameter whose name mentions TLS, such as another driver's `useSSL`.
 * Returns true if any of them seems to ask for TLS. The `isDisabled` argument is true if the URL
 * has `sslmode=disable`. In that case a parameter asks for TLS only if its value clearly means
 * "on", such as `true`.
 */
function takeUnknownParamsAndInferTls(parameters: UrlParameters, isDisabled: boolean): boolean {
  let isRequested = false
  for (const [name, value] of parameters.remaining) {
    if (!ABOUT_TLS.test(name) || NO_REQUEST.includes(name)) continue
    if (parameters.takeParameter(name) === undefined) continue
    // A parameter such as `sslVerify=false` turns off only the certificate check. It still implies
    // that TLS is wanted.
    const turnsTlsOff = OFF.test(value) && !/verif|reject|check|cert/i.test(name)
    if (isDisabled ? ON.test(value) : !turnsTlsOff) {
      isRequested = true
      parameters.addParameterWarning(name, 'is not understood, except as a request for TLS')
    } else {
      parameters.addParameterWarning(name, 'is not supported, and is ignored')
    }
  }
  return isRequested
}

function getStrictestSslMode(modes: (Mode | undefined)[]): Mode | undefined {
  return MODES.findLast((mode) => modes.includes(mode))
}

function takeTlsVersionParam(parameters: UrlParameters, name: string): SecureVersion | undefined {
  const value = parameters.takeParameter(name)?.toLowerCase()
  const version = TLS_VERSIONS.find((known) => known.toLowerCase() === value)
  if (value && !version)
    parameters.addParameterWarning(name, 'is ignored: it must be TLSv1.2 or TLSv1.3')
  return version
}

function readTlsFiles(
  paths: Record<'ca' | 'cert' | 'key' | 'crl', string | undefined>,
): SecureContextOptions {
  return {
    ca:
      paths.ca === 'system'
        ? readBundledAndSystemCaCertificates()
        : readPemFile(paths.ca, 'sslrootcert'),
    cert: readPemFile(paths.cert, 'sslcert'),
    key: readPemFile(paths.key, 'sslkey'),
    crl: readPemFile(paths.crl, 'sslcrl'),
  }
}

/** Returns the certificates that the operating system trusts, and those that Node trusts. */
function readBundledAndSystemCaCertificates(): string[] {
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env
  const paths = [SSL_CERT_FILE || SYSTEM_CA_FILES.find(existsSync), NODE_EXTRA_CA_CERTS]
  const bundles = paths.flatMap((path) =>
    path && existsSync(path) ? readFileSync(path, 'utf8') : [],
  )
  return [...rootCertificates, ...bundles]
}

/**
 * Reads the certificate or key file at `path`. The error message names the URL parameter and not
 * the path, because an operator may have pasted the private key itself in place of a path.
 */
function readPemFile(path: string | undefined, parameter: string): string | undefined {
  if (path === undefined) return undefined
  try {
    return readFileSync(path.startsWith('~/') ? join(homedir(), path.slice(2)) : path, 'utf8')
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException
    if (!code) throw error
    throw new Error(`${code}: ${parameter} must name a file that this user can read`)
  }
}
