import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { getForwardOnlyTime } from '../../lib/clock.js'
import { createInvalidRequestError } from '../../request-errors.js'
import { computeRecordCid } from '../cid.js'
import { IMAGE_FIELDS, type Image, type ImageField } from '../images/image.js'
import { createNameTakenError } from '../profile/name-taken.js'
import {
  applyEditToProfile,
  type Edit,
  getImageCids,
  NO_EDIT,
  type Profile,
  type Version,
} from '../profile/profile.js'
import { parseProfileRecord } from '../profile/read-profile.js'
import type { Community, CommunityStore } from '../store.js'
import type { Account, Accounts } from './accounts.js'
import { type PdsQuota, readCommitRev } from './client.js'
import { AccountClosed, getPdsResponseIfRefused, PdsError, ProfileDeleted } from './errors.js'
import {
  applyEditToPublishedRecord,
  buildProfileRecordParams,
  chooseOwnerFromPdsOrDatabase,
  downloadMissingProfileImages,
  dropUnavailableProfileImages,
  fetchProfileRecord,
  isPdsRecordOlderThanDatabase,
  type PublishedRecord,
} from './record.js'

/** The most attempts at one profile update, when other writes keep reaching the PDS first. */
const MAX_SWAPS = 100
/** How long we expect a PDS to keep an uploaded image that no record refers to yet. */
const UNUSED_UPLOAD_MS = 60 * 60_000
const MAX_UNUSED_UPLOADS = 10_000
/** A community's possible visibilities, from the most restrictive to the least. */
const VISIBILITIES = ['private', 'unlisted', 'public']

/**
 * The profile record on the PDS that a write is about to replace. The images that it refers to are
 * already on the PDS, so they need no upload.
 */
interface Replaced {
  /**
   * The CID that the PDS's current record must have for the write to succeed. If it is omitted, the
   * write replaces any record.
   */
  cid?: string
  profile: Partial<Profile>
}

/**
 * The result of deleting a community's profile record from the PDS. `inactive` means that the
 * record is still there, because the community's account is not active.
 */
export type DeleteOutcome = 'deleted' | 'inactive'

/** Writes the communities' records and images to their repositories on PDS_URL. */
export class Publisher {
  readonly #accounts: Accounts
  readonly #store: CommunityStore
  /**
   * When each image was uploaded to the PDS, for images that no record refers to yet. The key is
   * the account's DID and the image's CID. A retried write does not upload these images again.
   */
  readonly #unusedUploads = createBoundedMap<string, number>(MAX_UNUSED_UPLOADS)

  constructor(accounts: Accounts, store: CommunityStore) {
    this.#accounts = accounts
    this.#store = store
  }

  /** Creates a community's account and record. It is safe to repeat after a failure at any step. */
  async createAccountAndPublishProfile(
    handle: string,
    draft: Version,
    quota?: PdsQuota,
  ): Promise<{ did: string; version: Version }> {
    const { name, createdBy } = draft.profile
    const nameKey = name.toLowerCase()
    const account = await this.#accounts.createOrReusePdsAccount(nameKey, handle, createdBy, quota)
    const { pds, did } = account
    try {
      const written = await this.#uploadImagesAndPutRecord(account, draft, { profile: {} })
      return { did, version: written ?? draft }
    } catch (error) {
      if (!getPdsResponseIfRefused(error)) throw error
      // An earlier attempt may have created the account, and the account may since have been
      // deactivated. Its name cannot be used then, so report the name as taken.
      const isInactive = await this.#accounts.fetchReasonAccountIsInactive(pds, did, nameKey)
      throw isInactive ? createNameTakenError() : error
    }
  }

  /**
   * Repairs the PDS after two requests raced to create the same community, and the losing request
   * wrote its profile (the `loser` parameter) to the PDS. The winner's profile is written back from
   * the database, unless the record has changed again. If the winner's community has been deleted,
   * the record is deleted.
   */
  async restoreProfileAfterCreateConflict(did: string, loser: Version): Promise<void> {
    const stored = await this.#store.findCommunity({ by: 'did', value: did })
    if (stored) {
      const winner = applyEditToProfile(stored.profile, NO_EDIT)
      await this.#accounts.runWithCommunityAccount(did, undefined, (account) =>
        this.#uploadImagesAndPutRecord(account, winner, loser, stored),
      )
    }
    await this.deleteProfileIfCommunityIsGone(did)
  }

  /**
   * Writes a profile edit to the PDS. If the PDS has a newer profile than the database, the edit is
   * applied to that profile. Returns undefined if the community was transferred to a new creator
   * after the caller read it from the database. The caller must then read the community again.
   */
  publishProfileEdit(
    stored: Community,
    edit: Edit,
    quota?: PdsQuota,
  ): Promise<Version | undefined> {
    return this.#accounts.runWithCommunityAccount(stored.did, quota, async (account) => {
      // If another program wrote the record, it may have fields that the stored profile lacks, and
      // then the CIDs differ. In that case the record must be fetched first, to keep those fields.
      const isWholeRecord = computeRecordCid(stored.profile) === stored.cid
      if (isWholeRecord) {
        const draft = applyEditToProfile(stored.profile, edit)
        const written = await this.#uploadImagesAndPutRecord(account, draft, stored, stored)
        if (written) return written
      }
      return this.#applyEditToPdsRecord(account, stored, edit)
    })
  }

  /**
   * Tells whether the user whom our database names as a community's creator still owns the
   * community, according to the PDS. If the PDS's record shows a transfer to another user, this
   * saves that record to the database and returns false. Returns true if the account is inactive,
   * because its record cannot be read.
   */
  async confirmCreatorUnchangedOnPds(stored: Community, quota?: PdsQuota): Promise<boolean> {
    try {
      return await this.#accounts.runWithCommunityAccount(stored.did, quota, async (account) => {
        const published = await fetchProfileRecord(account.pds, stored.did)
        return !published || this.#confirmOwnerOrStoreNewOwner(account, stored, published)
      })
    } catch (error) {
      if (error instanceof AccountClosed) return true
      throw error
    }
  }

  /** Deletes a community's record. The PDS then drops the record's images by itself. */
  async deleteProfileRecord(did: string, quota?: PdsQuota): Promise<DeleteOutcome> {
    try {
      await this.#accounts.runWithCommunityAccount(did, quota, (account) =>
        account.call('com.atproto.repo.deleteRecord', { input: buildProfileRecordParams(did) }),
      )
      return 'deleted'
    } catch (error) {
      if (error instanceof AccountClosed) return 'inactive'
      throw error
    }
  }

  /**
   * Deletes a profile record from the PDS if its community has already been deleted from our
   * database. Does nothing for any other DID.
   */
  async deleteProfileIfCommunityIsGone(did: string): Promise<DeleteOutcome | undefined> {
    if (await this.#store.findCommunitySummary({ by: 'did', value: did })) return undefined
    if (!(await this.#accounts.credentials.findPdsAccountByDid(did))) return undefined
    return this.deleteProfileRecord(did)
  }

  /**
   * Fetches the profile record from the PDS, applies the edit to it, and writes it back. Starts
   * over if someone else changes the record in between. Returns undefined if the community has been
   * transferred to another user.
   */
  async #applyEditToPdsRecord(
    account: Account,
    stored: Community,
    edit: Edit,
  ): Promise<Version | undefined> {
    const storedCids = getImageCids(stored.profile)
    const knownCids = [...storedCids, ...edit.images.map(({ cid }) => cid)]
    for (let swap = 0; swap < MAX_SWAPS; swap++) {
      const published = await fetchProfileRecord(account.pds, stored.did)
      if (!published) throw new ProfileDeleted()
      if (!(await this.#confirmOwnerOrStoreNewOwner(account, stored, published))) return undefined

      const base = isPdsRecordOlderThanDatabase(published, stored) ? {} : published.record
      const draft = applyEditToPublishedRecord(
        stored.profile,
        base,
        dropVisibilityEditIfPdsIsStricter(edit, stored.profile, base),
      )
      const downloaded = await downloadMissingProfileImages(account, draft.profile, knownCids)
      const profile = parseProfileRecord(published.record, stored.profile) ?? {}
      const replaced = { cid: published.cid, profile }
      const written = await this.#uploadImagesAndPutRecord(account, draft, replaced, stored)
      if (!written) continue
      const rev = written.rev ?? published.rev
      return dropUnavailableProfileImages({ ...written, rev }, storedCids, downloaded)
    }
    throw new PdsError(`the profile of ${stored.handle} keeps changing on the PDS`)
  }

  /**
   * Tells whether the user in `stored.createdBy` still owns the community. A community can be
   * transferred to another user, and a database restored from a backup may lack that transfer. If
   * the PDS's record shows such a transfer, this saves the PDS's profile to the database and
   * returns false.
   */
  async #confirmOwnerOrStoreNewOwner(
    account: Account,
    stored: Community,
    published: PublishedRecord,
  ): Promise<boolean> {
    const current = await this.#store.findCommunitySummary({ by: 'did', value: stored.did })
    if (current?.createdBy !== stored.createdBy) return false
    const createdBy = chooseOwnerFromPdsOrDatabase(published, stored)
    if (createdBy === stored.createdBy) return true

    const { profile } = applyEditToPublishedRecord(
      { ...stored.profile, createdBy },
      published.record,
      NO_EDIT,
    )
    const storedCids = getImageCids(stored.profile)
    const downloaded = await downloadMissingProfileImages(account, profile, storedCids)
    const version = { profile, cid: published.cid, rev: published.rev, images: [] }
    await this.#store.updateCommunityIfUnchanged(
      stored,
      dropUnavailableProfileImages(version, storedCids, downloaded),
    )
    return false
  }

  /**
   * Writes a profile to the PDS, after uploading any of its images that the PDS lacks. Returns the
   * version that was written. Returns undefined if someone else changed the record first, so that
   * its CID no longer equals `replaced.cid`.
   */
  async #uploadImagesAndPutRecord(
    account: Account,
    draft: Version,
    replaced: Replaced,
    stored?: Community,
  ): Promise<Version | undefined> {
    const replacedCids = getImageCids(replaced.profile)
    let assumedCids = getImageCids(draft.profile).filter(
      (cid) => replacedCids.includes(cid) || this.#wasImageRecentlyUploaded(account.did, cid),
    )
    const uploadedCids: string[] = []
    let version = draft
    for (;;) {
      for (const field of IMAGE_FIELDS) {
        const cid = version.profile[field]?.ref.$link
        if (!cid || assumedCids.includes(cid) || uploadedCids.includes(cid)) continue
        const image = await this.#findImageInDraftOrStore(cid, draft, stored)
        if (image) {
          await uploadImage(account, field, image)
          uploadedCids.push(cid)
          this.#unusedUploads.set(`${account.did} ${cid}`, getForwardOnlyTime())
        } else {
          // Neither we nor the PDS have this image. Remove it from the profile, because the PDS
          // refuses a record that refers to a missing image.
          const removal = { fields: { [field]: '' }, images: version.images }
          version = applyEditToProfile(version.profile, removal, version.record)
        }
      }
      try {
        const rev = await putProfileRecordAndVerifyCid(account, version, replaced.cid)
        for (const cid of getImageCids(version.profile)) {
          this.#unusedUploads.delete(`${account.did} ${cid}`)
        }
        return { ...version, rev }
      } catch (error) {
        const { code, remoteMessage = '' } = getPdsResponseIfRefused(error) ?? {}
        if (code === 'InvalidSwap') return undefined
        if (code !== 'BlobNotFound' || assumedCids.length === 0) throw error
        // The PDS lacks an image that we assumed it had. If its error message gives the CID, as the
        // reference PDS does, upload that image on the next pass. Otherwise upload every image that
        // we assumed it had.
        const unnamedCids = assumedCids.filter((cid) => !remoteMessage.includes(cid))
        assumedCids = unnamedCids.length < assumedCids.length ? unnamedCids : []
      }
    }
  }

  #wasImageRecentlyUploaded(did: string, cid: string): boolean {
    const uploadedAt = this.#unusedUploads.get(`${did} ${cid}`)
    return uploadedAt !== undefined && getForwardOnlyTime() - uploadedAt < UNUSED_UPLOAD_MS
  }

  /** Returns an image's bytes, from the edit that is being saved or else from the database. */
  async #findImageInDraftOrStore(
    cid: string,
    draft: Version,
    stored?: Community,
  ): Promise<Image | undefined> {
    const newImage = draft.images.find((image) => image.cid === cid)
    if (newImage || !stored) return newImage
    const [storedImage] = await this.#store.readImages(stored.id, [cid])
    return storedImage
  }
}

/**
 * Removes `visibility` from an edit if it only repeats the database's value while the PDS has a
 * newer, stricter value.
 *
 * For example, after the database is restored from a backup, it may say `public` for a community
 * that has since become private. A client that sends back every field that it was shown would
 * otherwise make the community public again.
 */
function dropVisibilityEditIfPdsIsStricter(
  edit: Edit,
  stored: Profile,
  published: PublishedRecord['record'],
) {
  const { visibility, ...otherFields } = edit.fields
  if (visibility !== stored.visibility) return edit
  const newer = applyEditToPublishedRecord(stored, published, NO_EDIT).profile.visibility
  const isStricter = VISIBILITIES.indexOf(newer) < VISIBILITIES.indexOf(visibility)
  return isStricter ? { ...edit, fields: otherFields } : edit
}

/**
 * Writes a community's profile record, and returns the repository's new revision. If `swapRecord`
 * is given, the PDS refuses the write unless its current record has that CID.
 */
async function putProfileRecordAndVerifyCid(
  account: Account,
  { profile, record = profile, cid }: Version,
  swapRecord: string | undefined,
): Promise<string | undefined> {
  const input = { ...buildProfileRecordParams(account.did), record, swapRecord }
  const output = await account.call('com.atproto.repo.putRecord', { input })
  if (output.cid !== cid) throw new PdsError('the PDS stored another record than it was sent')
  return readCommitRev(output)
}

/**
 * Uploads an image to the PDS. Throws a 400 if the PDS refuses the image itself, which happens if
 * the image exceeds the PDS's size limit or was taken down on the PDS.
 */
async function uploadImage(account: Account, field: ImageField, image: Image): Promise<void> {
  try {
    await account.call('com.atproto.repo.uploadBlob', {
      method: 'POST',
      headers: { 'content-type': image.mimeType },
      body: image.bytes,
    })
  } catch (error) {
    const { status, code } = getPdsResponseIfRefused(error) ?? {}
    if (status !== 413 && code !== 'InvalidRequest') throw error
    throw createInvalidRequestError(
      `This server's PDS refuses the ${field}: send another ${field}Blob, or ""`,
    )
  }
}
