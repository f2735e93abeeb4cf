import { boundedMap } from '../../lib/cache/bounded-map.js'
import { invalidRequest } from '../../lib/errors.js'
import { recordCid } from '../cid.js'
import { IMAGE_FIELDS, type Image, type ImageField } from '../images/image.js'
import { nameTaken } from '../names.js'
import {
  applyEdit,
  type Edit,
  imageCids,
  NO_EDIT,
  type Profile,
  type Version,
} from '../profile/profile.js'
import { readProfile } from '../profile/read-profile.js'
import type { Community, CommunityStore } from '../store.js'
import { type Account, AccountClosed, type Accounts } from './accounts.js'
import { PdsError, type PdsQuota, refusalIn } from './client.js'
import { addressOf, downloadImages, readRecord, rebase, withServable } from './record.js'

/** Each lost swap means that another write reached the PDS. */
const MAX_SWAPS = 100
/** How long a PDS is trusted to keep an upload that no record names yet. */
const UNUSED_UPLOAD_MS = 60 * 60_000

/** The record that a write replaces. The PDS has the images that it names. */
interface Replaced {
  /** Null for no record. Absent to replace any. */
  cid?: string | null
  profile: Partial<Profile>
}

/** Writes the communities' records and images to their repositories on PDS_URL. */
export class Publisher {
  readonly #accounts: Accounts
  readonly #store: CommunityStore
  /** When each image was uploaded, until a record names it. */
  readonly #uploadedAt = boundedMap<string, number>(10_000)

  constructor(accounts: Accounts, store: CommunityStore) {
    this.#accounts = accounts
    this.#store = store
  }

  /** Safe to repeat after a failure at any step. Returns the DID. */
  async create(handle: string, version: Version, quota?: PdsQuota): Promise<string> {
    const nameKey = version.profile.name.toLowerCase()
    const account = await this.#accounts.create(nameKey, handle, version.profile.createdBy, quota)
    const { pds, did } = account
    try {
      await this.#put(account, version, { profile: {} })
      return did
    } catch (error) {
      // The account of an earlier attempt may have been closed since.
      const isClosed = refusalIn(error) && (await this.#accounts.closedState(pds, did, nameKey))
      throw isClosed ? nameTaken() : error
    }
  }

  /** Undoes the write of a create that lost a race, unless the record has changed again since. */
  async undoCreate(did: string, loser: Version): Promise<void> {
    const stored = await this.#store.find({ by: 'did', value: did })
    if (stored) {
      const winner = applyEdit(stored.profile, NO_EDIT)
      await this.#accounts.as(did, undefined, (account) =>
        this.#put(account, winner, loser, stored),
      )
    }
    await this.clearIfDeleted(did)
  }

  /**
   * If the PDS holds a write that the database missed, the edit is `rebased` on top of that one.
   * Undefined if the community has been deleted or handed over meanwhile.
   */
  update(stored: Community, edit: Edit, quota?: PdsQuota) {
    return this.#accounts.as(stored.did, quota, async (account) => {
      // Another writer's record may hold more than the profile that we made of it.
      const isWhole = recordCid(stored.profile) === stored.cid
      const direct =
        isWhole && (await this.#put(account, applyEdit(stored.profile, edit), stored, stored))
      return direct || this.#rebase(account, stored, edit)
    })
  }

  /** The PDS drops the images too. A closed account's record stays, but the PDS does not serve it. */
  async delete(did: string, quota?: PdsQuota): Promise<'deleted' | 'closed'> {
    try {
      await this.#accounts.as(did, quota, (account) =>
        account.call('com.atproto.repo.deleteRecord', { input: addressOf(did) }),
      )
      return 'deleted'
    } catch (error) {
      if (error instanceof AccountClosed) return 'closed'
      throw error
    }
  }

  /** Deletes the record of a community that was deleted here. Undefined for any other DID. */
  async clearIfDeleted(did: string): Promise<'deleted' | 'closed' | undefined> {
    if (await this.#store.summary({ by: 'did', value: did })) return undefined
    return (await this.#accounts.credentials.findByDid(did)) && this.delete(did)
  }

  async #rebase(account: Account, stored: Community, edit: Edit) {
    const held = imageCids(stored.profile)
    const atHand = [...held, ...edit.images.map(({ cid }) => cid)]
    for (let swap = 0; swap < MAX_SWAPS; swap++) {
      const { cid, record } = await readRecord(account.pds, account.did)
      // A transfer changes the database first, so if this record is a transfer's, it shows here.
      const now = await this.#store.summary({ by: 'did', value: stored.did })
      if (now?.createdBy !== stored.createdBy) return undefined
      const draft = rebase(stored.profile, record, edit)
      const added = await downloadImages(account, draft.profile, atHand)
      const profile = readProfile(record, stored.profile) ?? {}
      const written = await this.#put(account, draft, { cid, profile }, stored)
      if (written) return { ...withServable(written, held, added), rebased: true }
    }
    throw new PdsError(`the profile of ${stored.handle} keeps changing on the PDS`)
  }

  /**
   * Writes a record, after those of its images that the PDS lacks. Returns what was written, which
   * leaves out an image that nobody has, or undefined if the PDS holds another than `replaced`.
   */
  async #put(account: Account, draft: Version, replaced: Replaced, stored?: Community) {
    const keyOf = (cid: string) => `${account.did} ${cid}`
    const isThere = (cid: string) =>
      imageCids(replaced.profile).includes(cid) ||
      Date.now() < (this.#uploadedAt.get(keyOf(cid)) ?? 0) + UNUSED_UPLOAD_MS
    let version = draft
    let assumed = imageCids(draft.profile).filter(isThere)
    const uploaded: string[] = []
    for (;;) {
      for (const field of IMAGE_FIELDS) {
        const cid = version.profile[field]?.ref.$link
        if (!cid || assumed.includes(cid) || uploaded.includes(cid)) continue
        const image =
          draft.images.find((own) => own.cid === cid) ??
          (stored && (await this.#store.images(stored.id, [cid]))[0])
        if (image) {
          await upload(account, field, image)
          uploaded.push(cid)
          this.#uploadedAt.set(keyOf(cid), Date.now())
        } else {
          const removal = { fields: { [field]: '' }, images: version.images }
          version = applyEdit(version.profile, removal, version.record)
        }
      }
      try {
        await putRecord(account, version, replaced.cid)
        for (const cid of imageCids(version.profile)) this.#uploadedAt.delete(keyOf(cid))
        return version
      } catch (error) {
        const { code, said = '' } = refusalIn(error) ?? {}
        if (code === 'InvalidSwap') return undefined
        if (code !== 'BlobNotFound' || assumed.length === 0) throw error
        // The reference PDS says which blob it lacks.
        const others = assumed.filter((cid) => !said.includes(cid))
        assumed = others.length < assumed.length ? others : []
      }
    }
  }
}

async function putRecord(
  account: Account,
  { profile, record = profile, cid }: Version,
  swapRecord: Replaced['cid'],
): Promise<void> {
  const input = { ...addressOf(account.did), record, swapRecord }
  const output = await account.call('com.atproto.repo.putRecord', { input })
  if (output.cid !== cid) throw new PdsError('the PDS stored another record than it was sent')
}

/** A PDS refuses an image for good if it is over its size limit, or was taken down there. */
async function upload(account: Account, field: ImageField, image: Image): Promise<void> {
  try {
    await account.call('com.atproto.repo.uploadBlob', {
      method: 'POST',
      headers: { 'content-type': image.mimeType },
      body: image.bytes,
    })
  } catch (error) {
    const { status, code } = refusalIn(error) ?? {}
    if (status !== 413 && code !== 'InvalidRequest') throw error
    throw invalidRequest(`This server's PDS refuses the ${field}: send another ${field}Blob, or ""`)
  }
}
