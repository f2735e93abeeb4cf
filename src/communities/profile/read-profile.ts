// Converts a profile record, which any program may have written, to a valid `Profile`.
import { isValidDid } from '@atproto/syntax'
import { lexicons } from '../../lexicons/index.js'
import { normalizeBcp47LanguageTag } from '../../lexicons/input.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { truncateToGraphemeAndByteLimits } from '../../text.js'
import { type BlobRef, MAX_FILE_BYTES } from '../images/image.js'
import { isStrictBcp47LanguageTag } from './language.js'
import { dropTextIfBlank, PROFILE, type Profile } from './profile.js'

/** The fields that every profile has, and that no update changes. */
export type Origin = Pick<Profile, 'name' | 'createdAt' | 'createdBy' | 'hostedBy'>

type TextLimits = { maxGraphemes?: number; maxLength?: number }

const DEFS = 'social.coves.community.defs'
const NAME_LIMITS = { maxGraphemes: 63, maxLength: 63 }
const DATETIME = /^(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(\.\d{1,9})?(Z|(?!-00:00)[+-]\d\d:\d\d)$/
const MAX_CLOCK_SKEW_MS = 5 * 60_000
/**
 * The pattern of a blob's CID: a SHA-256 hash of raw bytes, in base32. The last character is
 * restricted because its two unused bits must be zero.
 */
const BLOB_CID = /^bafkrei[a-h][a-z2-7]{50}[aeimquy4]$/
const IMAGE_TYPE = /^image\/(a?png|jpeg|webp|gif)$/

/**
 * Converts an untrusted record to a profile that satisfies our lexicons. Text that is too long is
 * truncated, and an unusable field is dropped. Returns undefined if the record's `$type` is not
 * that of a profile. Also returns undefined if one of the required fields (`name`, `createdAt`,
 * `createdBy` and `hostedBy`) is missing from both the record and the `fallback` parameter.
 */
export function parseProfileRecord(
  record: JsonObject,
  fallback: Partial<Origin>,
): Profile | undefined {
  if ((record.$type ?? PROFILE) !== PROFILE) return undefined
  const origin = {
    name: sanitizeAndTruncateText(record.name, NAME_LIMITS)?.trim() || fallback.name,
    createdAt: readPastDatetime(record.createdAt) ?? fallback.createdAt,
    createdBy: readDid(record.createdBy) ?? fallback.createdBy,
    hostedBy: readDid(record.hostedBy) ?? fallback.hostedBy,
  }
  if (!Object.values(origin).every(Boolean)) return undefined

  const allowExternalDiscovery = allowsExternalDiscovery(record)
  const fields = {
    $type: PROFILE,
    ...origin,
    visibility: readVisibilityOrDefault(record),
    allowExternalDiscovery,
    federation: { allowExternalDiscovery },
    displayName: dropTextIfBlank(
      sanitizeAndTruncateText(record.displayName, getLexiconStringDef('displayName')),
    ),
    description: sanitizeAndTruncateText(record.description, getLexiconStringDef('description')),
    rules: readStringListField(record, 'rules'),
    categories: readStringListField(record, 'categories'),
    contentWarnings: readStringListField(record, 'contentWarnings'),
    moderationType: readEnumField(record, 'moderationType'),
    language: readLanguage(record.language),
    avatar: readImageBlobRef(record.avatar),
    banner: readImageBlobRef(record.banner),
  }
  const usable = Object.entries(fields).filter(([, value]) => value !== undefined)
  return Object.fromEntries(usable) as unknown as Profile
}

/** Reads who may see a community. No value means public, and an unknown one means private. */
function readVisibilityOrDefault(record: JsonObject): string {
  if ((record.visibility ?? '') === '') return 'public'
  return readEnumField(record, 'visibility') ?? 'private'
}

/**
 * Reads whether a community allows external discovery. A record can set the flag at its top level
 * and under `federation`. Discovery is allowed unless either is set to something other than `true`.
 */
function allowsExternalDiscovery({ federation, allowExternalDiscovery }: JsonObject): boolean {
  const nested = isObject(federation) ? federation.allowExternalDiscovery : undefined
  return [nested, allowExternalDiscovery].every((flag) => (flag ?? true) === true)
}

function getLexiconStringDef(field: string) {
  return lexicons.getDefOrThrow(`${DEFS}#${field}`, ['string'])
}

function readStringMatching(value: unknown, pattern: RegExp): string | undefined {
  return typeof value === 'string' && pattern.test(value) ? value : undefined
}

function readDid(value: unknown): string | undefined {
  return typeof value === 'string' && isValidDid(value) ? value : undefined
}

function readLanguage(value: unknown): string | undefined {
  const tag = typeof value === 'string' ? normalizeBcp47LanguageTag(value) : undefined
  return isStrictBcp47LanguageTag(tag) ? tag : undefined
}

/**
 * Returns a string truncated to the limits, or undefined if the value is empty or not a string. NUL
 * characters are removed, because PostgreSQL cannot store them. Unpaired surrogates are replaced,
 * because CBOR cannot encode them.
 */
function sanitizeAndTruncateText(value: unknown, { maxGraphemes = 0, maxLength = 0 }: TextLimits) {
  if (typeof value !== 'string') return undefined
  const storable = value.slice(0, 2 * maxLength).replace(/\0+/g, '')
  return (
    truncateToGraphemeAndByteLimits(storable.toWellFormed(), maxGraphemes, maxLength) || undefined
  )
}

/** Reads a list of strings, cut to the limits that our lexicon gives the field. */
function readStringListField(record: JsonObject, field: string): string[] | undefined {
  const value = record[field]
  if (!Array.isArray(value)) return undefined
  const { maxLength, items } = lexicons.getDefOrThrow(`${DEFS}#${field}`, ['array'])
  const texts = value.filter((item) => item && typeof item === 'string').slice(0, maxLength)
  return texts.flatMap((item) => sanitizeAndTruncateText(item, items as TextLimits) ?? [])
}

/**
 * Returns the field's value in lower case, if that is among the values that our lexicon allows for
 * the field. Otherwise returns undefined.
 */
function readEnumField(record: JsonObject, field: string): string | undefined {
  const given = readStringMatching(record[field], /^\w{1,64}$/)?.toLowerCase()
  return getLexiconStringDef(field).enum?.find((known) => known === given)
}

/** Returns the value if it is an atproto datetime between 1970 and now. */
function readPastDatetime(value: unknown): string | undefined {
  const match = typeof value === 'string' ? DATETIME.exec(value) : null
  if (!match) return undefined
  const [datetime, localTime = ''] = match
  const time = Date.parse(datetime)
  if (!(time > 0 && time < Date.now() + MAX_CLOCK_SKEW_MS)) return undefined
  // `Date` accepts 31 February and 24:00, and rolls them over to a later day. Reject such dates by
  // checking that the value survives a round trip.
  const isRealDate = new Date(`${localTime}Z`).toISOString().startsWith(localTime)
  return isRealDate ? datetime : undefined
}

/**
 * Reads a reference to an image blob. The legacy form, which has only `cid` and `mimeType`, is
 * accepted too.
 */
function readImageBlobRef(value: unknown): BlobRef | undefined {
  if (!isObject(value)) return undefined
  const { ref, cid, size = 0 } = value
  const $link = readStringMatching(isObject(ref) ? ref.$link : cid, BLOB_CID)
  const mimeType = readStringMatching(value.mimeType, IMAGE_TYPE)
  if (!$link || !mimeType || typeof size !== 'number') return undefined
  const isUsableSize = Number.isInteger(size) && size >= 0 && size <= MAX_FILE_BYTES
  return isUsableSize ? { $type: 'blob', ref: { $link }, mimeType, size } : undefined
}
