// Reads a community's profile record from the PDS and compares it with the profile in the database.
// Another program may have written the record.
import { XrpcError } from '../../lib/errors.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { isTid } from '../clock.js'
import { IMAGE_FIELDS, type Image, validateImageAndComputeCid } from '../images/image.js'
import {
  applyEditToProfile,
  type Edit,
  PROFILE,
  type Profile,
  type Version,
} from '../profile/profile.js'
import { parseProfileRecord } from '../profile/read-profile.js'
import type { Community } from '../store.js'
import { type PdsClient, requireStringField } from './client.js'
import { getPdsResponseIfRefused } from './errors.js'

/** A profile record as the PDS has it. */
export interface PublishedRecord {
  cid: string
  record: JsonObject
  /** The repository's revision just before the record was read. */
  rev: string | undefined
}

/**
 * Returns the parameters that identify a community's profile record in a call such as
 * `com.atproto.repo.getRecord`.
 */
export function buildProfileRecordParams(did: string) {
  return { repo: did, collection: PROFILE, rkey: 'self' }
}

/** Fetches a community's profile record. Returns undefined if the repository has none. */
export async function fetchProfileRecord(
  pds: PdsClient,
  did: string,
): Promise<PublishedRecord | undefined> {
  const { rev } = await pds.callXrpcMethod('com.atproto.sync.getLatestCommit', { params: { did } })
  try {
    const params = buildProfileRecordParams(did)
    const output = await pds.callXrpcMethod('com.atproto.repo.getRecord', { params })
    const record = isObject(output.value) ? output.value : {}
    return { cid: requireStringField(output, 'cid'), record, rev: isTid(rev) ? rev : undefined }
  } catch (error) {
    if (getPdsResponseIfRefused(error)?.code === 'RecordNotFound') return undefined
    throw error
  }
}

/**
 * Tells whether the PDS's copy of a profile is older than the database's copy, by their repository
 * revisions. That happens if the PDS was restored from a backup and the database was not. In every
 * other case where the copies differ, the PDS's copy is the newer one.
 */
export function isPdsRecordOlderThanDatabase(
  { rev }: PublishedRecord,
  { repoRev }: Community,
): boolean {
  return rev !== undefined && repoRev !== null && rev < repoRev
}

/**
 * Returns the DID of the user who now owns a community, given its profile on the PDS and in the
 * database. The PDS's copy wins, unless it is the older copy or a transfer to a new owner has not
 * reached the PDS yet.
 */
export function chooseOwnerFromPdsOrDatabase(
  published: PublishedRecord,
  stored: Community,
): string {
  if (stored.transferPending || isPdsRecordOlderThanDatabase(published, stored))
    return stored.createdBy
  if (!isProfileRecord(published.record)) return stored.createdBy
  return parseProfileRecord(published.record, stored.profile)?.createdBy ?? stored.createdBy
}

/** Tells whether a record is usable as a profile, which requires a `name`. */
function isProfileRecord(record: JsonObject): boolean {
  return typeof record.name === 'string'
}

/**
 * Applies an edit to the profile record that is on the PDS (the `published` parameter). Fields that
 * this server does not know are kept. The name, creation date, creator and host always come from
 * the profile in the database (the `stored` parameter).
 */
export function applyEditToPublishedRecord(
  stored: Profile,
  published: JsonObject,
  edit: Edit,
): Version {
  const { $type, name, createdAt, createdBy, hostedBy } = stored
  const origin = { name, createdAt, createdBy, hostedBy }
  const ours = isProfileRecord(published) ? { $type, ...origin } : stored
  const record: JsonObject = { ...published, ...ours }

  // If the PDS's record omits `visibility` or `allowExternalDiscovery`, keep the stored values. The
  // defaults would make a private community public.
  const federation = isObject(published.federation) ? published.federation : {}
  record.visibility ||= stored.visibility
  record.allowExternalDiscovery ??=
    federation.allowExternalDiscovery ?? stored.allowExternalDiscovery

  const profile = { ...(parseProfileRecord(record, origin) as Profile), ...origin }
  record.allowExternalDiscovery = profile.allowExternalDiscovery
  return applyEditToProfile(profile, edit, record)
}

/**
 * Downloads the profile's images, except those whose CIDs are in `knownCids`. An image that the PDS
 * no longer has, or that is not a usable image, is left out.
 */
export async function downloadMissingProfileImages(
  { pds, did }: { pds: PdsClient; did: string },
  profile: Profile,
  knownCids: string[],
): Promise<Image[]> {
  const images: Image[] = []
  for (const field of IMAGE_FIELDS) {
    const blob = profile[field]
    if (!blob || knownCids.includes(blob.ref.$link)) continue
    try {
      const image = await validateImageAndComputeCid(
        field,
        await pds.fetchBlob(did, blob.ref.$link),
        blob.mimeType,
      )
      if (image.cid === blob.ref.$link) images.push(image)
    } catch (error) {
      const isUnusable = error instanceof XrpcError && error.status === 400
      if (!isUnusable && !getPdsResponseIfRefused(error)) throw error
    }
  }
  return images
}

/**
 * Adds downloaded images to a profile that is about to be saved. If the bytes of its avatar or
 * banner are neither among those images nor in the database, that image is removed from the profile.
 * API responses then never link to an image that this server cannot serve.
 */
export function dropUnavailableProfileImages(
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
