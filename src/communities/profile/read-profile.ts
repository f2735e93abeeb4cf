// Makes a profile of a record that any program may have written.
import { isValidDid } from '@atproto/syntax'
import { lexicons } from '../../lexicons/index.js'
import { toCanonicalLanguage } from '../../lexicons/input.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { cutText } from '../../text.js'
import { type BlobRef, MAX_FILE_BYTES } from '../images/image.js'
import { isAcceptedLanguage } from './language.js'
import { dropIfInvisible, PROFILE, type Profile } from './profile.js'

/** The fields that every profile has, and that no update changes. */
export type Origin = Pick<Profile, 'name' | 'createdAt' | 'createdBy' | 'hostedBy'>

type TextLimits = { maxGraphemes?: number; maxLength?: number }

const DEFS = 'social.coves.community.defs'
const NAME_LIMITS = { maxGraphemes: 63, maxLength: 63 }
const DATETIME = /^(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(\.\d{1,9})?(Z|(?!-00:00)[+-]\d\d:\d\d)$/
const MAX_CLOCK_SKEW_MS = 5 * 60_000
/** Matches a blob's CID: a SHA-256 of raw bytes, in base32 with its spare bits clear. */
const BLOB_CID = /^bafkrei[a-h][a-z2-7]{50}[aeimquy4]$/
const IMAGE_TYPE = /^image\/(a?png|jpeg|webp|gif)$/

/**
 * Converts anyone's record to a profile whose views satisfy our lexicons. Long text is cut, and a
 * field that cannot be used is dropped. Returns undefined for another kind of record, or if a field
 * of `Origin` is in neither the record nor `fallback`.
 */
export function readProfile(record: JsonObject, fallback: Partial<Origin>): Profile | undefined {
  if ((record.$type ?? PROFILE) !== PROFILE) return undefined
  const origin = {
    name: readText(record.name, NAME_LIMITS)?.trim() || fallback.name,
    createdAt: readPastDate(record.createdAt) ?? fallback.createdAt,
    createdBy: readDid(record.createdBy) ?? fallback.createdBy,
    hostedBy: readDid(record.hostedBy) ?? fallback.hostedBy,
  }
  if (!Object.values(origin).every(Boolean)) return undefined

  const allowExternalDiscovery = readDiscoveryFlag(record)
  const fields = {
    $type: PROFILE,
    ...origin,
    visibility: readVisibility(record),
    allowExternalDiscovery,
    federation: { allowExternalDiscovery },
    displayName: dropIfInvisible(readText(record.displayName, getStringDef('displayName'))),
    description: readText(record.description, getStringDef('description')),
    rules: readList(record, 'rules'),
    categories: readList(record, 'categories'),
    contentWarnings: readList(record, 'contentWarnings'),
    moderationType: readChoice(record, 'moderationType'),
    language: readLanguage(record.language),
    avatar: readImage(record.avatar),
    banner: readImage(record.banner),
  }
  const usable = Object.entries(fields).filter(([, value]) => value !== undefined)
  return Object.fromEntries(usable) as unknown as Profile
}

/** Reads who may see a community. No value means public, and an unknown one means private. */
function readVisibility(record: JsonObject): string {
  if ((record.visibility ?? '') === '') return 'public'
  return readChoice(record, 'visibility') ?? 'private'
}

/** Reads the discovery flag from its two places. It is off if either has any value but `true`. */
function readDiscoveryFlag({ federation, allowExternalDiscovery }: JsonObject): boolean {
  const nested = isObject(federation) ? federation.allowExternalDiscovery : undefined
  return [nested, allowExternalDiscovery].every((flag) => (flag ?? true) === true)
}

function getStringDef(field: string) {
  return lexicons.getDefOrThrow(`${DEFS}#${field}`, ['string'])
}

function readMatching(value: unknown, pattern: RegExp): string | undefined {
  return typeof value === 'string' && pattern.test(value) ? value : undefined
}

function readDid(value: unknown): string | undefined {
  return typeof value === 'string' && isValidDid(value) ? value : undefined
}

function readLanguage(value: unknown): string | undefined {
  const tag = typeof value === 'string' ? toCanonicalLanguage(value) : undefined
  return isAcceptedLanguage(tag) ? tag : undefined
}

/**
 * Returns a string cut to its limits, or undefined if it is empty or no string. NULs and halves of
 * surrogate pairs are taken out, because PostgreSQL cannot store the one, nor CBOR encode the other.
 */
function readText(value: unknown, { maxGraphemes = 0, maxLength = 0 }: TextLimits) {
  if (typeof value !== 'string') return undefined
  const storable = value.slice(0, 2 * maxLength).replace(/\0+/g, '')
  return cutText(storable.toWellFormed(), maxGraphemes, maxLength) || undefined
}

/** Reads a list of strings, cut to the limits that our lexicon gives the field. */
function readList(record: JsonObject, field: string): string[] | undefined {
  const value = record[field]
  if (!Array.isArray(value)) return undefined
  const { maxLength, items } = lexicons.getDefOrThrow(`${DEFS}#${field}`, ['array'])
  const texts = value.filter((item) => item && typeof item === 'string').slice(0, maxLength)
  return texts.flatMap((item) => readText(item, items as TextLimits) ?? [])
}

/** Reads one of the values that our lexicon lists for the field, whatever its letter case. */
function readChoice(record: JsonObject, field: string): string | undefined {
  const given = readMatching(record[field], /^\w{1,64}$/)?.toLowerCase()
  return getStringDef(field).enum?.find((known) => known === given)
}

/** Returns the value if it is an atproto datetime between 1970 and now. */
function readPastDate(value: unknown): string | undefined {
  const match = typeof value === 'string' ? DATETIME.exec(value) : null
  if (!match) return undefined
  const [datetime, localTime = ''] = match
  const time = Date.parse(datetime)
  if (!(time > 0 && time < Date.now() + MAX_CLOCK_SKEW_MS)) return undefined
  // Date.parse accepts 31 February and 24:00, and moves them on to a later day.
  const isRealDate = new Date(`${localTime}Z`).toISOString().startsWith(localTime)
  return isRealDate ? datetime : undefined
}

/** Reads a reference to an image blob, also in the legacy form that has only `cid` and `mimeType`. */
function readImage(value: unknown): BlobRef | undefined {
  if (!isObject(value)) return undefined
  const { ref, cid, size = 0 } = value
  const $link = readMatching(isObject(ref) ? ref.$link : cid, BLOB_CID)
  const mimeType = readMatching(value.mimeType, IMAGE_TYPE)
  if (!$link || !mimeType || typeof size !== 'number') return undefined
  const isUsableSize = Number.isInteger(size) && size >= 0 && size <= MAX_FILE_BYTES
  return isUsableSize ? { $type: 'blob', ref: { $link }, mimeType, size } : undefined
}
