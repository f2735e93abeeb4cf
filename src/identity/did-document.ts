import { base58btc } from 'multiformats/bases/base58'
import { isObject, type JsonObject } from '../encoding/json.js'
import { type AtprotoCurve, importPoint } from './ec-keys.js'
import type { PublicKey } from './keys.js'

/** All that is kept of a DID document. A part that is absent or malformed is undefined. */
export interface Identity {
  signingKey: PublicKey | undefined
  /** The origin of the account's PDS. */
  pds: string | undefined
  /** The handle that the document claims, in lower case. Whether it resolves back is not checked. */
  handle: string | undefined
}

// Base58 decodes in quadratic time. The longest real key has 90 characters.
const MAX_KEY_LENGTH = 128
const MAX_ENDPOINT_LENGTH = 300

const HANDLE_URI =
  /^at:\/\/(?=.{1,253}$)((?:[a-z\d](?:[a-z\d-]{0,61}[a-z\d])?\.)+[a-z](?:[a-z\d-]{0,61}[a-z\d])?)$/i

const MULTICODEC_CURVES = new Map<string, AtprotoCurve>([
  ['e701', 'secp256k1'],
  ['8024', 'P-256'],
])
const LEGACY_CURVES = new Map<unknown, AtprotoCurve>([
  ['EcdsaSecp256k1VerificationKey2019', 'secp256k1'],
  ['EcdsaSecp256r1VerificationKey2019', 'P-256'],
])

/** The atproto DID specification: the first valid entry with the right `id` counts. */
export function readIdentity(did: string, document: JsonObject): Identity {
  function first<T>(list: unknown, fragment: string, read: (entry: JsonObject) => T | undefined) {
    for (const entry of Array.isArray(list) ? list : []) {
      const matches = isObject(entry) && (entry.id === fragment || entry.id === did + fragment)
      const value = matches ? read(entry) : undefined
      if (value) return value
    }
    return undefined
  }
  return {
    signingKey: first(document.verificationMethod, '#atproto', (method) => readKey(did, method)),
    pds: first(document.service, '#atproto_pds', readPds),
    handle: readHandle(document.alsoKnownAs),
  }
}

function readKey(did: string, method: JsonObject): PublicKey | undefined {
  const { type, controller = did, publicKeyMultibase: text } = method
  if (controller !== did || typeof text !== 'string' || text.length > MAX_KEY_LENGTH) {
    return undefined
  }
  try {
    const bytes = Buffer.from(base58btc.decode(text))
    const isMultikey = type === 'Multikey'
    const curve = isMultikey
      ? MULTICODEC_CURVES.get(bytes.toString('hex', 0, 2))
      : LEGACY_CURVES.get(type)
    return curve && importPoint(curve, isMultikey ? bytes.subarray(2) : bytes)
  } catch {
    return undefined
  }
}

function readPds({ type, serviceEndpoint: endpoint }: JsonObject): string | undefined {
  if (type !== 'AtprotoPersonalDataServer' || typeof endpoint !== 'string') return undefined
  if (endpoint.length > MAX_ENDPOINT_LENGTH || !URL.canParse(endpoint)) return undefined
  const { href, origin } = new URL(endpoint)
  return href === `${origin}/` && origin.startsWith('http') ? origin : undefined
}

function readHandle(names: unknown): string | undefined {
  for (const name of Array.isArray(names) ? names : []) {
    const handle = typeof name === 'string' && HANDLE_URI.exec(name)?.[1]
    if (handle) return handle.toLowerCase()
  }
  return undefined
}
