import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { getSteadyTime } from '../../lib/clock.js'
import { createInvalidRequestError } from '../../request-errors.js'
import { computeRecordCid } from '../cid.js'
import { IMAGE_FIELDS, type Image, type ImageField } from '../images/image.js'
import { createNameTakenError } from '../profile/name-taken.js'
import {
  applyEdit,
  type Edit,
  getImageCids,
  NO_EDIT,
  type Profile,
  type Version,
} from '../profile/profile.js'
import { readProfile } from '../profile/read-profile.js'
import type { Community, CommunityStore } from '../store.js'
import type { Account, Accounts } from './accounts.js'
import { type PdsQuota, readCommitRev } from './client.js'
import { AccountClosed, getRefusal, PdsError, ProfileDeleted } from './errors.js'
import {
  downloadImages,
  fetchRecord,
  getCurrentCreator,
  getRecordAddress,
  isOlderThanStored,
  keepServableImages,
  type PublishedRecord,
  rebase,
} from './record.js'

/** How often one update is tried again because another write reached the PDS first. */
const MAX_SWAPS = 100
/** How long we expect a PDS to keep an uploaded image that no record names yet. */
const UNUSED_UPLOAD_MS = 60 * 60_000
const MAX_UNUSED_UPLOADS = 10_000
/** From the fewest viewers to the most. */
const VISIBILITIES = ['private', 'unlisted', 'public']

/** The record that a write replaces. The PDS already has the images that this record names. */
interface Replaced {
  /** The write fails if the PDS has a record with another CID. Without it, any record is replaced. */
  cid?: string
  profile: Partial<Profile>
}

/** What `delete` did. `inactive` means that the record stays, because its account is not active. */
export type DeleteOutcome = 'deleted' | 'inactive'

/** Writes the communities' records and images to their repositories on PDS_URL. */
export class Publisher {
  readonly #accounts: Accounts
  readonly #store: CommunityStore
  /** The time of each upload that no record names yet, by DID and CID. A retry skips these. */
  readonly #unusedUploads = createBoundedMap<string, number>(MAX_UNUSED_UPLOADS)

  constructor(accounts: Accounts, store: CommunityStore) {
    this.#accounts = accounts
    this.#store = store
  }

  /** Creates a community's account and record. It is safe to repeat after a failure at any step. */
  async create(
    handle: string,
    draft: Version,
    quota?: PdsQuota,
  ): Promise<{ did: string; version: Version }> {
    const { name, createdBy } = draft.profile
    const nameKey = name.toLowerCase()
    const account = await this.#accounts.create(nameKey, handle, createdBy, quota)
    const { pds, did } = account
    try {
      const written = await this.#writeVersion(account, draft, { profile: {} })
      return { did, version: written ?? draft }
    } catch (error) {
      if (!getRefusal(error)) throw error
      // An earlier attempt may have made the account, and it may have been deactivated since.
      const isInactive = await this.#accounts.getInactiveStatus(pds, did, nameKey)
      throw isInactive ? createNameTakenError() : error
    }
  }

  /**
   * Undoes the write of a `create` that lost the race for its name. The winner's profile is put
   * back, unless the record has changed again since, or is deleted if the winner has been deleted.
   */
  async undoCreate(did: string, loser: Version): Promise<void> {
    const stored = await this.#store.find({ by: 'did', value: did })
    if (stored) {
      const winner = applyEdit(stored.profile, NO_EDIT)
      await this.#accounts.runAs(did, undefined, (account) =>
        this.#writeVersion(account, winner, loser, stored),
      )
    }
    await this.deleteLeftover(did)
  }

  /**
   * Writes an edit to the PDS, on top of any write that the database missed. Returns undefined if
   * the creator has changed since `stored` was read, and the caller must then read it again.
   */
  update(stored: Community, edit: Edit, quota?: PdsQuota): Promise<Version | undefined> {
    return this.#accounts.runAs(stored.did, quota, async (account) => {
      // Another program's record may have fields that our profile lacks, and those must be kept.
      const isWholeRecord = computeRecordCid(stored.profile) === stored.cid
      if (isWholeRecord) {
        const draft = applyEdit(stored.profile, edit)
        const written = await this.#writeVersion(account, draft, stored, stored)
        if (written) return written
      }
      return this.#rebaseAndWrite(account, stored, edit)
    })
  }

  /**
   * Checks that the PDS names the same creator as `stored`. If it names a newer one, this stores the
   * PDS's profile and returns false. An inactive account cannot be read, so then `stored` counts.
   */
  async confirmCreator(stored: Community, quota?: PdsQuota): Promise<boolean> {
    try {
      return await this.#accounts.runAs(stored.did, quota, async (account) => {
        const published = await fetchRecord(account.pds, stored.did)
        return !published || this.#confirmCreator(account, stored, published)
      })
    } catch (error) {
      if (error instanceof AccountClosed) return true
      throw error
    }
  }

  /** Deletes a community's record. The PDS then drops the record's images by itself. */
  async delete(did: string, quota?: PdsQuota): Promise<DeleteOutcome> {
    try {
      await this.#accounts.runAs(did, quota, (account) =>
        account.call('com.atproto.repo.deleteRecord', { input: getRecordAddress(did) }),
      )
      return 'deleted'
    } catch (error) {
      if (error instanceof AccountClosed) return 'inactive'
      throw error
    }
  }

  /** Deletes the record of a community that was deleted here. Does nothing for any other DID. */
  async deleteLeftover(did: string): Promise<DeleteOutcome | undefined> {
    if (await this.#store.findSummary({ by: 'did', value: did })) return undefined
    if (!(await this.#accounts.credentials.findByDid(did))) return undefined
    return this.delete(did)
  }

  /** Reads the PDS's record, and writes the edit on top of it. Starts over if the record changes. */
  async #rebaseAndWrite(
    account: Account,
    stored: Community,
    edit: Edit,
  ): Promise<Version | undefined> {
    const storedCids = getImageCids(stored.profile)
    const knownCids = [...storedCids, ...edit.images.map(({ cid }) => cid)]
    for (let swap = 0; swap < MAX_SWAPS; swap++) {
      const published = await fetchRecord(account.pds, stored.did)
      if (!published) throw new ProfileDeleted()
      if (!(await this.#confirmCreator(account, stored, published))) return undefined

      const base = isOlderThanStored(published, stored) ? {} : published.record
      const draft = rebase(stored.profile, base, dropStaleVisibility(edit, stored.profile, base))
      const downloaded = await downloadImages(account, draft.profile, knownCids)
      const profile = readProfile(published.record, stored.profile) ?? {}
      const replaced = { cid: published.cid, profile }
      const written = await this.#writeVersion(account, draft, replaced, stored)
      if (!written) continue
      const rev = written.rev ?? published.rev
      return keepServableImages({ ...written, rev }, storedCids, downloaded)
    }
    throw new PdsError(`the profile of ${stored.handle} keeps changing on the PDS`)
  }

  /**
   * Tells whether the creator in `stored` still owns the community. If the PDS's record names a
   * newer creator, as it can after the database was restored, this stores that record's profile.
   */
  async #confirmCreator(
    account: Account,
    stored: Community,
    published: PublishedRecord,
  ): Promise<boolean> {
    const current = await this.#store.findSummary({ by: 'did', value: stored.did })
    if (current?.createdBy !== stored.createdBy) return false
    const createdBy = getCurrentCreator(published, stored)
    if (createdBy === stored.createdBy) return true

    const { profile } = rebase({ ...stored.profile, createdBy }, published.record, NO_EDIT)
    const storedCids = getImageCids(stored.profile)
    const downloaded = await downloadImages(account, profile, storedCids)
    const version = { profile, cid: published.cid, rev: published.rev, images: [] }
    await this.#store.replace(stored, keepServableImages(version, storedCids, downloaded))
    return false
  }

  /**
   * Uploads those of a version's images that the PDS lacks, and then writes its record. Returns
   * what was written, or undefined if the PDS no longer has the record that was to be replaced.
   */
  async #writeVersion(
    account: Account,
    draft: Version,
    replaced: Replaced,
    stored?: Community,
  ): Promise<Version | undefined> {
    const replacedCids = getImageCids(replaced.profile)
    let assumedCids = getImageCids(draft.profile).filter(
      (cid) => replacedCids.includes(cid) || this.#wasJustUploaded(account.did, cid),
    )
    const uploadedCids: string[] = []
    let version = draft
    for (;;) {
      for (const field of IMAGE_FIELDS) {
        const cid = version.profile[field]?.ref.$link
        if (!cid || assumedCids.includes(cid) || uploadedCids.includes(cid)) continue
        const image = await this.#findImage(cid, draft, stored)
        if (image) {
          await uploadImage(account, field, image)
          uploadedCids.push(cid)
          this.#unusedUploads.set(`${account.did} ${cid}`, getSteadyTime())
        } else {
          // Neither we nor the PDS have this image, and a record that named it would be refused.
          const removal = { fields: { [field]: '' }, images: version.images }
          version = applyEdit(version.profile, removal, version.record)
        }
      }
      try {
        const rev = await putRecord(account, version, replaced.cid)
        for (const cid of getImageCids(version.profile)) {
          this.#unusedUploads.delete(`${account.did} ${cid}`)
        }
        return { ...version, rev }
      } catch (error) {
        const { code, remoteMessage = '' } = getRefusal(error) ?? {}
        if (code === 'InvalidSwap') return undefined
        if (code !== 'BlobNotFound' || assumedCids.length === 0) throw error
        // The reference PDS names the image that it lacks. If a PDS names none, upload them all.
        const unnamedCids = assumedCids.filter((cid) => !remoteMessage.includes(cid))
        assumedCids = unnamedCids.length < assumedCids.length ? unnamedCids : []
      }
    }
  }

  #wasJustUploaded(did: string, cid: string): boolean {
    const uploadedAt = this.#unusedUploads.get(`${did} ${cid}`)
    return uploadedAt !== undefined && getSteadyTime() - uploadedAt < UNUSED_UPLOAD_MS
  }

  /** Returns an image's bytes, from the version that is being written or else from the database. */
  async #findImage(cid: string, draft: Version, stored?: Community): Promise<Image | undefined> {
    const newImage = draft.images.find((image) => image.cid === cid)
    if (newImage || !stored) return newImage
    const [storedImage] = await this.#store.readImages(stored.id, [cid])
    return storedImage
  }
}

/**
 * Removes `visibility` from an edit if it only repeats the database's value while the PDS has a
 * newer and stricter one. A client that sends its whole form back after a restore would otherwise
 * make a private community public again.
 */
function dropStaleVisibility(edit: Edit, stored: Profile, published: PublishedRecord['record']) {
  const { visibility, ...otherFields } = edit.fields
  if (visibility !== stored.visibility) return edit
  const newer = rebase(stored, published, NO_EDIT).profile.visibility
  const isStricter = VISIBILITIES.indexOf(newer) < VISIBILITIES.indexOf(visibility)
  return isStricter ? { ...edit, fields: otherFields } : edit
}

/** Writes a profile record in place of `swapRecord`, and returns the repository's new revision. */
async function putRecord(
  account: Account,
  { profile, record = profile, cid }: Version,
  swapRecord: string | undefined,
): Promise<string | undefined> {
  const input = { ...getRecordAddress(account.did), record, swapRecord }
  const output = await account.call('com.atproto.repo.putRecord', { input })
  if (output.cid !== cid) throw new PdsError('the PDS stored another record than it was sent')
  return readCommitRev(output)
}

/**
 * Uploads an image. It is a 400 for our caller if the PDS refuses the image itself, which it does
 * if the image is over its size limit or was taken down there.
 */
async function uploadImage(account: Account, field: ImageField, image: Image): Promise<void> {
  try {
    await account.call('com.atproto.repo.uploadBlob', {
      method: 'POST',
      headers: { 'content-type': image.mimeType },
      body: image.bytes,
    })
  } catch (error) {
    const { status, code } = getRefusal(error) ?? {}
    if (status !== 413 && code !== 'InvalidRequest') throw error
    throw createInvalidRequestError(
      `This server's PDS refuses the ${field}: send another ${field}Blob, or ""`,
    )
  }
}
