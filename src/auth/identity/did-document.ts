import { fromBase58Btc } from '@atcute/multibase'
import { isObject, type JsonObject } from '../../lib/json.js'
import { originOf } from './issuer-url.js'
import { type AtprotoCurve, type AtprotoKey, importPoint } from './keys.js'

/** All that is kept of a DID document. A part that is absent or malformed is undefined. */
export interface Identity {
  /** The `#atproto` key. */
  signingKey: AtprotoKey | undefined
  /** The document's other keys, such as a labeler's, by their fragment. */
  otherKeys: Map<string, AtprotoKey> | undefined
  /** The origin of the account's PDS. */
  pds: string | undefined
  /** The origin of a PDS entry that is malformed and comes first. It counts for blocks only. */
  otherPds: string | undefined
  /** The handle that the document claims, in lower case. Whether it resolves back is not checked. */
  handle: string | undefined
  /** Whether this document is in the store, so that a change to it is reported. */
  isStored?: boolean
}

// Base58 decodes in quadratic time. The longest real key has 90 characters.
const MAX_KEY_LENGTH = 128
const MAX_ENDPOINT_LENGTH = 300
/** How many entries of `verificationMethod` are read, besides `#atproto`. */
const MAX_OTHER_KEYS = 10

export const KEY_ID = /^#[\w.~-]{1,64}$/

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

/** The first valid entry with the right `id` counts. */
export function readIdentity(did: string, document: JsonObject): Identity {
  function first<T>(list: unknown, fragment: string, read: (entry: JsonObject) => T | undefined) {
    for (const entry of Array.isArray(list) ? list : []) {
      const matches = isObject(entry) && (entry.id === fragment || entry.id === did + fragment)
      const value = matches ? read(entry) : undefined
      if (value) return value
    }
    return undefined
  }
  const pds = first(document.service, '#atproto_pds', readPds)
  const named = first(document.service, '#atproto_pds', readOrigin)
  return {
    signingKey: first(document.verificationMethod, '#atproto', (method) => readKey(did, method)),
    otherKeys: readOtherKeys(did, document.verificationMethod),
    pds,
    otherPds: named === pds ? undefined : named,
    handle: readHandle(document.alsoKnownAs),
    isStored: false,
  }
}

function readOtherKeys(did: string, methods: unknown): Identity['otherKeys'] {
  const idOf = ({ id }: JsonObject) => (typeof id === 'string' ? id.replace(`${did}#`, '#') : '')
  const others = (Array.isArray(methods) ? methods : [])
    .filter(
      (method) => isObject(method) && idOf(method) !== '#atproto' && KEY_ID.test(idOf(method)),
    )
    .slice(0, MAX_OTHER_KEYS)
  const keys = new Map<string, AtprotoKey>()
  for (const method of others) {
    const key = keys.get(idOf(method)) ?? readKey(did, method)
    if (key) keys.set(idOf(method), key)
  }
  return keys.size > 0 ? keys : undefined
}

function readKey(did: string, method: JsonObject): AtprotoKey | undefined {
  const { type, controller = did, publicKeyMultibase: text } = method
  if (
    controller !== did ||
    typeof text !== 'string' ||
    text[0] !== 'z' ||
    text.length > MAX_KEY_LENGTH
  ) {
    return undefined
  }
  try {
    const bytes = Buffer.from(fromBase58Btc(text.slice(1)))
    const isMultikey = type === 'Multikey'
    const curve = isMultikey
      ? MULTICODEC_CURVES.get(bytes.toString('hex', 0, 2))
      : LEGACY_CURVES.get(type)
    return curve && importPoint(curve, isMultikey ? bytes.subarray(2) : bytes)
  } catch {
    return undefined
  }
}

function readPds(service: JsonObject): string | undefined {
  const origin = service.type === 'AtprotoPersonalDataServer' && readOrigin(service)
  if (!origin) return undefined
  const url = new URL(service.serviceEndpoint as string)
  return url.href === `${url.origin}/` ? origin : undefined
}

function readOrigin({ serviceEndpoint: endpoint }: JsonObject): string | undefined {
  if (typeof endpoint !== 'string' || !URL.canParse(endpoint)) return undefined
  const origin = originOf(new URL(endpoint))
  return /^https?:/.test(origin) && origin.length <= MAX_ENDPOINT_LENGTH ? origin : undefined
}

function readHandle(names: unknown): string | undefined {
  for (const name of Array.isArray(names) ? names : []) {
    const handle = typeof name === 'string' && HANDLE_URI.exec(name)?.[1]
    if (handle) return handle.toLowerCase()
  }
  return undefined
}

type StoredKey = { curve: AtprotoCurve; point: string }

/** An identity as text. Equal identities give equal texts. */
export function toStoredForm({ signingKey, otherKeys, pds, otherPds, handle }: Identity): string {
  const stored = (key: AtprotoKey) => ({ curve: key.type, point: key.point.toString('base64') })
  const keys = otherKeys && [...otherKeys].map(([id, key]) => [id, stored(key)])
  return JSON.stringify({ ...(signingKey && stored(signingKey)), pds, otherPds, handle, keys })
}

export function fromStoredForm(text: string): Identity {
  const key = ({ curve, point }: StoredKey) => importPoint(curve, Buffer.from(point, 'base64'))
  const stored = JSON.parse(text)
  const { curve, pds, otherPds, handle, keys } = stored
  return {
    signingKey: curve && key(stored),
    otherKeys: keys && new Map(keys.map(([id, other]: [string, StoredKey]) => [id, key(other)])),
    pds,
    otherPds,
    handle,
    isStored: true,
  }
}
