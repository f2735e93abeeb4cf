import { validateLanguage } from '@atproto/common-web'
import type { Visibility } from '../../database/schema.js'
import { invalidRequest } from '../../lib/errors.js'
import { isObject } from '../../lib/json.js'
import { recordCid } from '../cid.js'
import {
  type BlobRef,
  blobRefOf,
  decodeImage,
  IMAGE_FIELDS,
  type Image,
  type ImageField,
} from '../images/image.js'

export const PROFILE = 'social.coves.community.profile'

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

/** The record, in atproto's JSON form. */
export interface Profile extends Settings, Partial<Record<ImageField, BlobRef>> {
  $type: typeof PROFILE
  name: string
  createdAt: string
  createdBy: string
  hostedBy: string
  /** Where other Coves servers look for the flag. Records of the first release lack it. */
  federation?: { allowExternalDiscovery: boolean }
}

export type ProfileInput = Partial<Settings & Record<`${ImageField}${'Blob' | 'MimeType'}`, string>>

/** What one call changes. An empty string removes its field. */
export interface Edit {
  fields: Partial<Settings & Record<ImageField, BlobRef | ''> & Pick<Profile, 'createdBy'>>
  images: Image[]
}

export const NO_EDIT: Edit = { fields: {}, images: [] }

/** One version of a profile, with those of its images that may not be stored yet. */
export interface Version {
  profile: Profile
  /** What `cid` is of, if another writer's record holds more than `profile` can show. */
  record?: object
  cid: string
  images: Image[]
}

/** Blanks, controls, marks with no letter to sit on, and characters that are drawn as nothing. */
const INVISIBLE = /^[\p{Z}\p{Cc}\p{Cf}\p{M}\p{Default_Ignorable_Code_Point}\u2800\u{1d159}]*$/u

/** A display name with nothing visible in it counts as none. */
export function visibleText(text: string | undefined): string | undefined {
  return text === undefined || INVISIBLE.test(text) ? undefined : text
}

export function newProfile(name: string, createdBy: string, hostedBy: string): Profile {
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

export async function readEdit(input: ProfileInput): Promise<Edit> {
  const { avatarBlob, avatarMimeType, bannerBlob, bannerMimeType, ...settings } = input
  if (settings.language && !validateLanguage(settings.language)) {
    throw invalidRequest('language must be a well-formed BCP 47 language tag')
  }
  if (settings.displayName) settings.displayName = visibleText(settings.displayName) ?? ''
  const edit: Edit = { fields: settings, images: [] }
  for (const [field, blob, mimeType] of [
    ['avatar', avatarBlob, avatarMimeType],
    ['banner', bannerBlob, bannerMimeType],
  ] as const) {
    if (blob) {
      const image = await decodeImage(field, blob)
      edit.fields[field] = blobRefOf(image)
      edit.images.push(image)
    } else if (blob === '') edit.fields[field] = ''
    else if (mimeType) throw invalidRequest(`${field}Blob is required with ${field}MimeType`)
  }
  return edit
}

export function applyEdit(base: Profile, { fields, images }: Edit, baseRecord?: object): Version {
  const profile = edited(base, fields)
  const record = baseRecord && edited(baseRecord, fields)
  const cids = imageCids(profile)
  const used = images.filter(({ cid }) => cids.includes(cid))
  return { profile, record, cid: recordCid(record ?? profile), images: used }
}

/** All else stays as it is, except that the nested discovery flag follows the flat one. */
function edited<Base extends object>(base: Base, fields: Edit['fields']): Base {
  const result: Record<string, unknown> = { ...base, ...fields }
  for (const [field, value] of Object.entries(fields)) if (value === '') delete result[field]
  const { federation, allowExternalDiscovery } = result
  result.federation = { ...(isObject(federation) && federation), allowExternalDiscovery }
  return result as Base
}

export function imageCids(profile: Pick<Profile, ImageField>): string[] {
  return IMAGE_FIELDS.flatMap((field) => profile[field]?.ref.$link ?? [])
}

export function profileUri(did: string): string {
  return `at://${did}/${PROFILE}/self`
}
