import { fromBase58Btc } from '@atcute/multibase'
import { isValidHandle } from '@atproto/syntax'
import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { getOriginWithoutTrailingDots } from './issuer-url.js'
import {
  type AtprotoCurve,
  type AtprotoKey,
  InvalidPointError,
  importPublicKeyFromPoint,
} from './keys.js'

/**
 * The parts of a DID document that this service uses. A part that is absent or malformed is
 * undefined.
 */
export interface Identity {
  /** The account's signing key, which has the id `#atproto` in the DID document. */
  signingKey: AtprotoKey | undefined
  /** The document's other keys, by the fragment of their id, such as `#atproto_label`. */
  otherKeys: Map<string, AtprotoKey> | undefined
  /** The origin of the account's PDS. */
  pds: string | undefined
  /**
   * A second origin that other software may take for the account's PDS. It is set when the DID
   * document's first `#atproto_pds` entry is malformed, and is the origin of that entry's URL. This
   * service never calls that origin, but blocks the account if the operator has blocked the origin.
   */
  otherPds: string | undefined
  /**
   * The handle that the document claims, in lower case. Nothing has checked that the handle
   * resolves to this DID.
   */
  handle: string | undefined
  /**
   * Whether this document is saved in the store that all replicas share. If so, the store tells
   * every replica when the document changes.
   */
  isStored?: boolean
  /**
   * The version number of this DID's entry in the store that all replicas share, as read just
   * before this document was fetched.
   */
  storeVersion?: number
  /**
   * The time since which this service had been receiving atproto identity events without a gap, in
   * epoch milliseconds. It is noted when the DID document is fetched, and is undefined if no events
   * were being received then.
   */
  streamSince?: number
}

/**
 * The pattern of a public key in base58 multibase form. It limits the length, because decoding
 * base58 takes quadratic time. A real key has at most 90 characters.
 */
const BASE58_MULTIBASE = /^z[1-9A-HJ-NP-Za-km-z]{1,127}$/
const MAX_ENDPOINT_LENGTH = 300
/** The most keys that are read from a DID document, not counting the account's signing key. */
const MAX_OTHER_KEYS = 10

/** The pattern of the fragment that names a key in a DID document, such as `#atproto_label`. */
export const KEY_ID = /^#[\w.~-]{1,64}$/

const MULTICODEC_CURVES = new Map<string, AtprotoCurve>([
  ['e701', 'secp256k1'],
  ['8024', 'P-256'],
])
const LEGACY_CURVES = new Map<unknown, AtprotoCurve>([
  ['EcdsaSecp256k1VerificationKey2019', 'secp256k1'],
  ['EcdsaSecp256r1VerificationKey2019', 'P-256'],
])

/**
 * Extracts the keys, the PDS and the handle from a DID document. If several entries have the same
 * `id`, the first valid one is used.
 */
export function parseIdentityFromDidDocument(did: string, document: JsonObject): Identity {
  function parseFirstValidEntryWithId<T>(
    list: unknown,
    id: string,
    read: (entry: JsonObject) => T | undefined,
  ) {
    for (const entry of asArrayOrEmpty(list).filter(isObject)) {
      const value = getIdRelativeToDid(did, entry) === id ? read(entry) : undefined
      if (value) return value
    }
    return undefined
  }
  const { service, verificationMethod } = document
  const pds = parseFirstValidEntryWithId(service, '#atproto_pds', readOriginIfValidPdsService)
  const firstOrigin = parseFirstValidEntryWithId(service, '#atproto_pds', readEndpointOrigin)
  return {
    signingKey: parseFirstValidEntryWithId(verificationMethod, '#atproto', (method) =>
      parseMultibasePublicKey(did, method),
    ),
    otherKeys: parseKeysOtherThanSigningKey(did, verificationMethod),
    pds,
    otherPds: firstOrigin === pds ? undefined : firstOrigin,
    handle: findFirstValidHandle(document.alsoKnownAs),
    isStored: false,
    storeVersion: undefined,
    streamSince: undefined,
  }
}

function asArrayOrEmpty(value: unknown): unknown[] {
  return Array.isArray(value) ? value : []
}

/**
 * Returns the `id` of an entry in a DID document as a fragment, such as `#atproto`. A document may
 * write the id either that way or with its own DID in front.
 */
function getIdRelativeToDid(did: string, { id }: JsonObject): string {
  if (typeof id !== 'string') return ''
  return id.startsWith(`${did}#`) ? id.slice(did.length) : id
}

function parseKeysOtherThanSigningKey(did: string, methods: unknown): Identity['otherKeys'] {
  const otherMethods = asArrayOrEmpty(methods)
    .filter(isObject)
    .map((method) => ({ id: getIdRelativeToDid(did, method), method }))
    .filter(({ id }) => id !== '#atproto' && KEY_ID.test(id))
  const keys = new Map<string, AtprotoKey>()
  for (const { id, method } of otherMethods.slice(0, MAX_OTHER_KEYS)) {
    const key = keys.get(id) ?? parseMultibasePublicKey(did, method)
    if (key) keys.set(id, key)
  }
  return keys.size > 0 ? keys : undefined
}

/**
 * Imports the public key of a DID document's verification method. Returns undefined if the key is
 * malformed, or if its `controller` is another DID.
 */
function parseMultibasePublicKey(did: string, method: JsonObject): AtprotoKey | undefined {
  const { type, controller = did, publicKeyMultibase: text } = method
  if (controller !== did || typeof text !== 'string' || !BASE58_MULTIBASE.test(text)) {
    return undefined
  }
  const bytes = Buffer.from(fromBase58Btc(text.slice(1)))
  // A key of the type `Multikey` names its elliptic curve in its first two bytes. A key in the
  // older format names its curve in the verification method's `type` field.
  const [curve, point] =
    type === 'Multikey'
      ? [MULTICODEC_CURVES.get(bytes.toString('hex', 0, 2)), bytes.subarray(2)]
      : [LEGACY_CURVES.get(type), bytes]
  try {
    return curve && importPublicKeyFromPoint(curve, point)
  } catch (error) {
    if (error instanceof InvalidPointError) return undefined
    throw error
  }
}

/**
 * Returns the origin of a DID document's service entry. Returns undefined unless the entry has the
 * type of a PDS, and its URL is a bare origin with no path or query.
 */
function readOriginIfValidPdsService(service: JsonObject): string | undefined {
  const origin = service.type === 'AtprotoPersonalDataServer' && readEndpointOrigin(service)
  if (!origin) return undefined
  const url = new URL(service.serviceEndpoint as string)
  return url.href === `${url.origin}/` ? origin : undefined
}

function readEndpointOrigin({ serviceEndpoint: endpoint }: JsonObject): string | undefined {
  if (typeof endpoint !== 'string' || !URL.canParse(endpoint)) return undefined
  const origin = getOriginWithoutTrailingDots(new URL(endpoint))
  return /^https?:/.test(origin) && origin.length <= MAX_ENDPOINT_LENGTH
    ? internOrigin(origin)
    : undefined
}

const internedOrigins = createBoundedMap<string, string>(1000)

/**
 * Returns a string that equals `origin` and is shared by all the accounts on that PDS. Most accounts
 * are on a few PDSes, and a copy for each account would make each cached identity 15% larger.
 */
function internOrigin(origin: string): string {
  const interned = internedOrigins.get(origin)
  if (interned === undefined) internedOrigins.set(origin, origin)
  return interned ?? origin
}

/** Returns the first valid handle among a DID document's `alsoKnownAs` URIs, in lower case. */
function findFirstValidHandle(uris: unknown): string | undefined {
  for (const uri of asArrayOrEmpty(uris)) {
    if (typeof uri !== 'string' || !/^at:\/\//i.test(uri)) continue
    const handle = uri.slice('at://'.length)
    if (isValidHandle(handle)) return handle.toLowerCase()
  }
  return undefined
}

type StoredKey = { curve: AtprotoCurve; point: string }

/**
 * Serialises a DID's keys, PDS and handle as JSON for the store. Equal identities give the same
 * text, so two texts can be compared to detect a change.
 */
export function serializeIdentity({
  signingKey,
  otherKeys,
  pds,
  otherPds,
  handle,
}: Identity): string {
  const keys = otherKeys && [...otherKeys].map(([id, key]) => [id, toStoredKey(key)])
  const mainKey = signingKey && toStoredKey(signingKey)
  return JSON.stringify({ ...mainKey, pds, otherPds, handle, keys })
}

/** Rebuilds an identity from the text that `serializeIdentity` made. */
export function deserializeIdentity(text: string): Identity {
  const { curve, point, pds, otherPds, handle, keys } = JSON.parse(text)
  const otherKeys = keys?.map(([id, key]: [string, StoredKey]) => [id, importStoredKey(key)])
  return {
    signingKey: curve && importStoredKey({ curve, point }),
    otherKeys: otherKeys && new Map(otherKeys),
    pds: pds && internOrigin(pds),
    otherPds,
    handle,
    isStored: true,
    storeVersion: undefined,
    streamSince: undefined,
  }
}

function toStoredKey(key: AtprotoKey): StoredKey {
  return { curve: key.type, point: key.point.toString('base64') }
}

function importStoredKey({ curve, point }: StoredKey): AtprotoKey {
  return importPublicKeyFromPoint(curve, Buffer.from(point, 'base64'))
}
