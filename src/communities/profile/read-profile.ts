import { validateLanguage } from '@atproto/common-web'
import { lexicons } from '../../lexicons/index.js'
import { canonicalLanguage } from '../../lexicons/input.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { cutText } from '../../text.js'
import { type BlobRef, MAX_FILE_BYTES } from '../images/image.js'
import { PROFILE, type Profile, visibleText } from './profile.js'

/** The fields that every profile has, and that no update changes. */
export type Origin = Pick<Profile, 'name' | 'createdAt' | 'createdBy' | 'hostedBy'>

type Limits = { maxGraphemes?: number; maxLength?: number }

const DEFS = 'social.coves.community.defs'
const DID = /^did:[a-z]+:[\w.:%-]{0,2000}[\w.-]$/
const DATETIME = /^(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(\.\d{1,9})?(Z|(?!-00:00)[+-]\d\d:\d\d)$/
const CLOCK_SKEW_MS = 5 * 60_000
/** A SHA-256 of raw bytes, as base32 with its spare bits clear. */
const BLOB_CID = /^bafkrei[a-h][a-z2-7]{50}[aeimquy4]$/
const IMAGE_TYPE = /^image\/(a?png|jpeg|webp|gif)$/

/**
 * Turns anyone's record into a profile whose views satisfy our lexicons. Long text is cut, and
 * what cannot be used is dropped. Undefined if it is another kind of record, or if neither it nor
 * `fallback` gives a field of its origin.
 */
export function readProfile(record: JsonObject, fallback: Partial<Origin>): Profile | undefined {
  const origin = {
    name: text(record.name, { maxGraphemes: 63, maxLength: 63 })?.trim() || fallback.name,
    createdAt: pastDate(record.createdAt) ?? fallback.createdAt,
    createdBy: matching(record.createdBy, DID) ?? fallback.createdBy,
    hostedBy: matching(record.hostedBy, DID) ?? fallback.hostedBy,
  }
  if ((record.$type ?? PROFILE) !== PROFILE || !Object.values(origin).every(Boolean)) return

  const nested = isObject(record.federation) ? record.federation.allowExternalDiscovery : undefined
  // Where the two flags disagree, or one makes no sense, the community stays out of sight.
  const allowExternalDiscovery = [nested, record.allowExternalDiscovery].every(
    (flag) => (flag ?? true) === true,
  )
  const isUnset = (record.visibility ?? '') === ''
  const language = typeof record.language === 'string' ? canonicalLanguage(record.language) : ''
  const fields = {
    $type: PROFILE,
    ...origin,
    visibility: isUnset ? 'public' : (choice(record, 'visibility') ?? 'private'),
    allowExternalDiscovery,
    federation: { allowExternalDiscovery },
    displayName: visibleText(text(record.displayName, stringDef('displayName'))),
    description: text(record.description, stringDef('description')),
    rules: list(record, 'rules'),
    categories: list(record, 'categories'),
    contentWarnings: list(record, 'contentWarnings'),
    moderationType: choice(record, 'moderationType'),
    language: language.length <= 64 && validateLanguage(language) ? language : undefined,
    avatar: image(record.avatar),
    banner: image(record.banner),
  }
  const usable = Object.entries(fields).filter(([, value]) => value !== undefined)
  return Object.fromEntries(usable) as unknown as Profile
}

function stringDef(field: string) {
  return lexicons.getDefOrThrow(`${DEFS}#${field}`, ['string'])
}

function matching(value: unknown, pattern: RegExp): string | undefined {
  return typeof value === 'string' && pattern.test(value) ? value : undefined
}

/** PostgreSQL cannot store a NUL, and CBOR cannot encode half a surrogate pair. */
function text(value: unknown, { maxGraphemes = 0, maxLength = 0 }: Limits): string | undefined {
  if (typeof value !== 'string') return undefined
  const storable = value.slice(0, 2 * maxLength).replace(/\0+/g, '')
  return cutText(storable.toWellFormed(), maxGraphemes, maxLength) || undefined
}

function list(record: JsonObject, field: string): string[] | undefined {
  const value = record[field]
  if (!Array.isArray(value)) return undefined
  const { maxLength, items } = lexicons.getDefOrThrow(`${DEFS}#${field}`, ['array'])
  const texts = value.filter((item) => item && typeof item === 'string').slice(0, maxLength)
  return texts.flatMap((item) => text(item, items as Limits) ?? [])
}

function choice(record: JsonObject, field: string): string | undefined {
  const given = matching(record[field], /^\w{1,64}$/)?.toLowerCase()
  return stringDef(field).enum?.find((known) => known === given)
}

function pastDate(value: unknown): string | undefined {
  const [written = '', clock = ''] = DATETIME.exec(typeof value === 'string' ? value : '') ?? []
  const time = Date.parse(written)
  if (!(time > 0 && time < Date.now() + CLOCK_SKEW_MS)) return undefined
  // Date.parse takes 31 February and 24:00 for the days that follow.
  return new Date(`${clock}Z`).toISOString().startsWith(clock) ? written : undefined
}

/** Early records name a blob by `cid` and `mimeType` alone. */
function image(value: unknown): BlobRef | undefined {
  if (!isObject(value)) return undefined
  const { ref, cid, size = 0 } = value
  const $link = matching(isObject(ref) ? ref.$link : cid, BLOB_CID)
  const mimeType = matching(value.mimeType, IMAGE_TYPE)
  const fits = typeof size === 'number' && size >= 0 && size <= MAX_FILE_BYTES && size % 1 === 0
  return $link && mimeType && fits ? { $type: 'blob', ref: { $link }, mimeType, size } : undefined
}
