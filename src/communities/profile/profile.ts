// A community's profile record, and the edits that `create` and `update` make to it.
import { isValidLanguage } from '@atproto/syntax'
import type { Visibility } from '../../database/schema.js'
import { isObject } from '../../lib/json.js'
import { createInvalidRequestError } from '../../request-errors.js'
import { computeRecordCid } from '../cid.js'
import {
  type BlobRef,
  decodeAndSanitizeImageUpload,
  IMAGE_FIELDS,
  type Image,
  type ImageField,
  toBlobRef,
} from '../images/image.js'
import { isStrictBcp47LanguageTag } from './language.js'

/** The collection of profile records. */
export const PROFILE = 'social.coves.community.profile'

/** The fields that a community's creator may change, apart from the images. */
interface Settings {
  displayName?: string
  description?: string
  visibility: Visibility
  rules?: string[]
  categories?: string[]
  language?: string
  allowExternalDiscovery: boolean
  moderationType?: string
  contentWarnings?: string[]
}

/** A community's profile record, in atproto's JSON form. */
export interface Profile extends Settings, Partial<Record<ImageField, BlobRef>> {
  $type: typeof PROFILE
  name: string
  createdAt: string
  createdBy: string
  hostedBy: string
  /**
   * A copy of `allowExternalDiscovery`, in the place where other Coves servers look for it. Records
   * written by release 0.1.0 do not have this copy.
   */
  federation?: { allowExternalDiscovery: boolean }
}

/** The profile fields in a request to create or update a community. Images are in base64. */
export type ProfileInput = Partial<Settings & Record<`${ImageField}${'Blob' | 'MimeType'}`, string>>

/** The changes that one request makes to a profile. A field set to an empty string is removed. */
export interface Edit {
  fields: Partial<Settings & Record<ImageField, BlobRef | ''> & Pick<Profile, 'createdBy'>>
  images: Image[]
}

/** The edit that changes nothing. */
export const NO_EDIT: Edit = { fields: {}, images: [] }

/** One version of a community's profile, with the bytes of any images not yet in the database. */
export interface Version {
  profile: Profile
  /**
   * The complete profile record from the PDS. If another program wrote it, it may have fields that
   * this server does not know. It is absent if the parsed profile is already the complete record.
   */
  record?: object
  /** The CID of the complete profile record, including any fields unknown to this server. */
  cid: string
  /** A revision of the community's repository that contained this profile, if one is known. */
  rev?: string
  images: Image[]
}

/**
 * The pattern of text that shows nothing on a screen: only spaces, control characters, combining
 * marks and other invisible characters.
 */
const INVISIBLE = /^[\p{Z}\p{Cc}\p{Cf}\p{M}\p{Default_Ignorable_Code_Point}\u2800\u{1d159}]*$/u

/** Returns the text, or undefined if nothing in it would be visible on a screen. */
export function dropTextIfBlank(text: string | undefined): string | undefined {
  return text === undefined || INVISIBLE.test(text) ? undefined : text
}

/** Creates the profile of a new community, with the default settings. */
export function buildDefaultPublicProfile(
  name: string,
  createdBy: string,
  hostedBy: string,
): Profile {
  return {
    $type: PROFILE,
    name,
    createdAt: new Date().toISOString(),
    createdBy,
    hostedBy,
    visibility: 'public',
    allowExternalDiscovery: true,
  }
}

/**
 * Converts the input of a create or update request to a profile edit, and decodes its images. Also
 * returns a warning for each field that was ignored.
 */
export async function parseProfileEdit(
  input: ProfileInput,
): Promise<{ edit: Edit; warnings: string[] }> {
  const { avatarBlob, avatarMimeType, bannerBlob, bannerMimeType, ...settings } = input
  const warnings: string[] = []
  if (settings.language && !isStrictBcp47LanguageTag(settings.language)) {
    if (!isValidLanguage(settings.language)) {
      throw createInvalidRequestError('language must be a well-formed BCP 47 language tag')
    }
    // The tag is well-formed, but atproto clients reject it. Earlier releases accepted such tags,
    // so ignore the tag with a warning instead of failing the request.
    warnings.push(
      'language is not a tag that atproto clients accept, and was ignored: send one such as en or pt-BR',
    )
    delete settings.language
  }
  if (settings.displayName) settings.displayName = dropTextIfBlank(settings.displayName) ?? ''

  const edit: Edit = { fields: settings, images: [] }
  for (const [field, blob, mimeType] of [
    ['avatar', avatarBlob, avatarMimeType],
    ['banner', bannerBlob, bannerMimeType],
  ] as const) {
    if (blob) {
      const image = await decodeAndSanitizeImageUpload(field, blob)
      edit.fields[field] = toBlobRef(image)
      edit.images.push(image)
    } else if (blob === '') {
      edit.fields[field] = ''
    } else if (mimeType) {
      throw createInvalidRequestError(`${field}Blob is required with ${field}MimeType`)
    }
  }
  return { edit, warnings }
}

/**
 * Applies an edit to a profile, and returns the new version. `baseRecord` is the complete record
 * from the PDS, which may have extra fields. If it is given, the edit is applied to it too.
 */
export function applyEditToProfile(
  base: Profile,
  { fields, images }: Edit,
  baseRecord?: object,
): Version {
  const profile = mergeAndNormalizeProfileFields(base, fields)
  const record = baseRecord && mergeAndNormalizeProfileFields(baseRecord, fields)
  const cids = getImageCids(profile)
  const usedImages = images.filter(({ cid }) => cids.includes(cid))
  return { profile, record, cid: computeRecordCid(record ?? profile), images: usedImages }
}

/**
 * Returns a copy of a profile record with the given fields set. An empty string removes a field. It
 * also copies `allowExternalDiscovery` into `federation`, where other servers read it. A `language`
 * that atproto clients would reject is removed, even if the original record already had it.
 */
function mergeAndNormalizeProfileFields<Base extends object>(
  base: Base,
  fields: Edit['fields'],
): Base {
  const result: Record<string, unknown> = { ...base, ...fields }
  for (const [field, value] of Object.entries(fields)) if (value === '') delete result[field]
  if (!isStrictBcp47LanguageTag(result.language)) delete result.language
  const { federation, allowExternalDiscovery } = result
  result.federation = { ...(isObject(federation) && federation), allowExternalDiscovery }
  return result as Base
}

/** Returns the CIDs of a profile's avatar and banner. */
export function getImageCids(profile: Pick<Profile, ImageField>): string[] {
  return IMAGE_FIELDS.flatMap((field) => profile[field]?.ref.$link ?? [])
}

/** Returns the AT URI of a community's profile record. */
export function getProfileUri(did: string): string {
  return `at://${did}/${PROFILE}/self`
}
