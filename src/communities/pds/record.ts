// Reads a community's profile record from the PDS, whoever wrote it, and compares it with ours.
import { XrpcError } from '../../lib/errors.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { isTid } from '../clock.js'
import { checkImage, IMAGE_FIELDS, type Image } from '../images/image.js'
import { applyEdit, type Edit, PROFILE, type Profile, type Version } from '../profile/profile.js'
import { readProfile } from '../profile/read-profile.js'
import type { Community } from '../store.js'
import { type PdsClient, readString } from './client.js'
import { getRefusal } from './errors.js'

/** A profile record as the PDS has it. */
export interface PublishedRecord {
  cid: string
  record: JsonObject
  /** The repository's revision just before the record was read. */
  rev: string | undefined
}

/** Returns the parameters by which the repository methods name a community's profile record. */
export function getRecordAddress(did: string) {
  return { repo: did, collection: PROFILE, rkey: 'self' }
}

/** Fetches a community's profile record. Returns undefined if the repository has none. */
export async function fetchRecord(
  pds: PdsClient,
  did: string,
): Promise<PublishedRecord | undefined> {
  const { rev } = await pds.call('com.atproto.sync.getLatestCommit', { params: { did } })
  try {
    const params = getRecordAddress(did)
    const output = await pds.call('com.atproto.repo.getRecord', { params })
    const record = isObject(output.value) ? output.value : {}
    return { cid: readString(output, 'cid'), record, rev: isTid(rev) ? rev : undefined }
  } catch (error) {
    if (getRefusal(error)?.code === 'RecordNotFound') return undefined
    throw error
  }
}

/**
 * Tells whether the PDS has lost a write that the database knows of, as it has if only the PDS was
 * restored from a backup. Otherwise, where the two differ, the PDS has the newer profile.
 */
export function isOlderThanStored({ rev }: PublishedRecord, { repoRev }: Community): boolean {
  return rev !== undefined && repoRev !== null && rev < repoRev
}

/**
 * Returns the DID that owns a community, given both copies of its profile. The PDS's record
 * decides, unless it is the older copy, or a transfer has reached the database and not yet the PDS.
 */
export function getCurrentCreator(published: PublishedRecord, stored: Community): string {
  if (stored.transferPending || isOlderThanStored(published, stored)) return stored.createdBy
  if (!hasProfile(published.record)) return stored.createdBy
  return readProfile(published.record, stored.profile)?.createdBy ?? stored.createdBy
}

/** A record with no name is not a profile, so none of its fields replaces one of ours. */
function hasProfile(record: JsonObject): boolean {
  return typeof record.name === 'string'
}

/**
 * Applies an edit on top of the record that the PDS has, and keeps the fields that we do not know.
 * The name, the creation date, the creator and the host are always those of `stored`.
 */
export function rebase(stored: Profile, published: JsonObject, edit: Edit): Version {
  const { $type, name, createdAt, createdBy, hostedBy } = stored
  const origin = { name, createdAt, createdBy, hostedBy }
  const ours = hasProfile(published) ? { $type, ...origin } : stored
  const record: JsonObject = { ...published, ...ours }

  // A writer who leaves out the visibility or the discovery flag has not made the community public.
  const federation = isObject(published.federation) ? published.federation : {}
  record.visibility ||= stored.visibility
  record.allowExternalDiscovery ??=
    federation.allowExternalDiscovery ?? stored.allowExternalDiscovery

  const profile = { ...(readProfile(record, origin) as Profile), ...origin }
  record.allowExternalDiscovery = profile.allowExternalDiscovery
  return applyEdit(profile, edit, record)
}

/**
 * Downloads the profile's images, except those whose CIDs are in `knownCids`. An image that the PDS
 * no longer has, or that is not a usable image, is left out.
 */
export async function downloadImages(
  { pds, did }: { pds: PdsClient; did: string },
  profile: Profile,
  knownCids: string[],
): Promise<Image[]> {
  const images: Image[] = []
  for (const field of IMAGE_FIELDS) {
    const blob = profile[field]
    if (!blob || knownCids.includes(blob.ref.$link)) continue
    try {
      const image = await checkImage(field, await pds.getBlob(did, blob.ref.$link), blob.mimeType)
      if (image.cid === blob.ref.$link) images.push(image)
    } catch (error) {
      const isUnusable = error instanceof XrpcError && error.status === 400
      if (!isUnusable && !getRefusal(error)) throw error
    }
  }
  return images
}

/**
 * Adds downloaded images to a version, and removes from its profile any image that is neither
 * among its images nor in `storedCids`. Our views then link to no image that we cannot serve.
 */
export function keepServableImages(
  version: Version,
  storedCids: string[],
  downloaded: Image[],
): Version {
  const images = [...version.images, ...downloaded]
  const servableCids = [...storedCids, ...images.map(({ cid }) => cid)]
  const profile = { ...version.profile }
  for (const field of IMAGE_FIELDS) {
    if (!servableCids.includes(profile[field]?.ref.$link ?? '')) delete profile[field]
  }
  return { ...version, profile, images }
}
