import { didWebToUrl, isDid, isDidWeb } from '@atproto/did'
import { parseIssuer } from '../net/issuer.js'
import { CREDENTIAL_KINDS, type CredentialKind, SERVICE_ID } from './types.js'

export interface GuardOptions {
  /** This service's DID, which tokens name as their audience. */
  did: string
  /** The fragment that names this service in its DID document. The default is `#coves_appview`. */
  serviceId?: string
  /** The origin that clients call, which DPoP proofs name. The default is a `did:web`'s own. */
  publicUrl?: string
  /** The default is `https://plc.directory`. */
  plcUrl?: string
  /** The kinds of token to accept. The default is all three. */
  credentials?: readonly CredentialKind[]
  /** OAuth issuers that may speak for any DID. */
  trustedIssuers?: readonly string[]
  /** Requires an OAuth token to be DPoP-bound, and to have a scope and this service as `aud`. */
  strict?: boolean
  /** Believes any token that parses. For development only. */
  skipVerify?: boolean
  /** Lets tokens and DID documents lead to http and private addresses. For development only. */
  allowPrivateNetwork?: boolean
  /** The bad tokens that an address may send in a minute and still cause lookups: 300, or 0 for any. */
  failureLimit?: number
}

export type GuardSettings = Required<Omit<GuardOptions, 'publicUrl'>> & {
  publicUrl: string | undefined
}

export function checkOption(isValid: unknown, name: string, wanted: string): asserts isValid {
  if (!isValid) throw new TypeError(`coves-appview/auth: ${name} must be ${wanted}`)
}

/** Checks the options, by name, and fills in the defaults. */
export function guardSettings(options: GuardOptions): GuardSettings {
  const { did, serviceId = SERVICE_ID, credentials = CREDENTIAL_KINDS } = options
  const { plcUrl = 'https://plc.directory', trustedIssuers = [], failureLimit = 300 } = options
  const { strict = false, skipVerify = false, allowPrivateNetwork = false } = options

  checkOption(isDid(did), 'did', 'a DID, such as did:web:feed.example')
  const isFragment = typeof serviceId === 'string' && /^#[\w.~-]+$/.test(serviceId)
  checkOption(isFragment, 'serviceId', 'a fragment, such as #bsky_fg')
  const isKinds =
    Array.isArray(credentials) && credentials.every((kind) => CREDENTIAL_KINDS.includes(kind))
  checkOption(
    isKinds && credentials.length > 0,
    'credentials',
    `a list from ${CREDENTIAL_KINDS.join(', ')}`,
  )
  checkOption(Array.isArray(trustedIssuers), 'trustedIssuers', 'a list of URLs')
  checkOption(Number.isInteger(failureLimit) && failureLimit >= 0, 'failureLimit', 'a whole number')
  for (const [name, value] of Object.entries({ strict, skipVerify, allowPrivateNetwork })) {
    checkOption(typeof value === 'boolean', name, 'true or false')
  }
  const { publicUrl = isDidWeb(did) ? didWebToUrl(did).origin : undefined } = options
  const origin = publicUrl === undefined ? undefined : url('publicUrl', publicUrl)
  checkOption(!origin || origin === new URL(origin).origin, 'publicUrl', 'a URL with no path')

  return {
    ...{ did, serviceId, credentials, strict, skipVerify, allowPrivateNetwork, failureLimit },
    publicUrl: origin,
    plcUrl: url('plcUrl', plcUrl),
    trustedIssuers: trustedIssuers.map((issuer) => url('each of trustedIssuers', issuer)),
  }
}

function url(name: string, value: unknown): string {
  const parsed = parseIssuer(value)
  checkOption(parsed, name, 'an http or https URL with no query or password')
  return parsed
}
