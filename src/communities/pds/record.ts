// The profile record as the PDS holds it, whoever wrote it.

import { XrpcError } from '../../lib/errors.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { checkImage, IMAGE_FIELDS, type Image } from '../images/image.js'
import { applyEdit, type Edit, PROFILE, type Profile, type Version } from '../profile/profile.js'
import { readProfile } from '../profile/read-profile.js'
import { type PdsClient, refusalIn, textIn } from './client.js'

export function addressOf(did: string) {
  return { repo: did, collection: PROFILE, rkey: 'self' }
}

/** A null CID stands for no record. */
export async function readRecord(
  pds: PdsClient,
  did: string,
): Promise<{ cid: string | null; record: JsonObject }> {
  try {
    const output = await pds.call('com.atproto.repo.getRecord', { params: addressOf(did) })
    return { cid: textIn(output, 'cid'), record: isObject(output.value) ? output.value : {} }
  } catch (error) {
    if (refusalIn(error)?.code === 'RecordNotFound') return { cid: null, record: {} }
    throw error
  }
}

/** The edit on top of the record that was found. */
export function rebase(stored: Profile, found: JsonObject, edit: Edit): Version {
  const { $type, name, createdAt, createdBy, hostedBy, visibility, allowExternalDiscovery } = stored
  const origin = { name, createdAt, createdBy, hostedBy }
  const nested = isObject(found.federation) ? found.federation.allowExternalDiscovery : undefined
  // A record with no name is no profile, and ours replaces all of it that we know.
  const record: JsonObject =
    typeof found.name === 'string' ? { ...found, $type, ...origin } : { ...found, ...stored }
  // A writer who leaves these out has not made the community public.
  record.visibility ||= visibility
  record.allowExternalDiscovery ??= nested ?? allowExternalDiscovery
  const profile = { ...(readProfile(record, origin) as Profile), ...origin }
  record.allowExternalDiscovery = profile.allowExternalDiscovery
  return applyEdit(profile, edit, record)
}

/** Downloads the profile's images that are not `held`. One that is gone or unusable is left out. */
export async function downloadImages(
  { pds, did }: { pds: PdsClient; did: string },
  profile: Profile,
  held: string[],
): Promise<Image[]> {
  const images: Image[] = []
  for (const field of IMAGE_FIELDS) {
    const { ref, mimeType = '' } = profile[field] ?? {}
    if (!ref || held.includes(ref.$link)) continue
    try {
      const image = await checkImage(field, await pds.blob(did, ref.$link), mimeType)
      if (image.cid === ref.$link) images.push(image)
    } catch (error) {
      if (!refusalIn(error) && !(error instanceof XrpcError && error.status === 400)) throw error
    }
  }
  return images
}

/** The record goes on naming an image that we cannot serve, and our views do not. */
export function withServable(version: Version, held: string[], added: Image[]): Version {
  const images = [...version.images, ...added]
  const servable = [...held, ...images.map(({ cid }) => cid)]
  const profile = { ...version.profile }
  for (const field of IMAGE_FIELDS) {
    if (!servable.includes(profile[field]?.ref.$link ?? '')) delete profile[field]
  }
  return { ...version, profile, images }
}
