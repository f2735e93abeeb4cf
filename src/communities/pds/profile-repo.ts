import { isObject } from '../../encoding/json.js'
import { XrpcError } from '../../errors.js'
import { assertValidRecord } from '../../lexicons/index.js'
import { checkImage, IMAGE_FIELDS, type Image, MAX_IMAGE_BYTES } from '../images/image.js'
import { imageCids, PROFILE, type Profile, type Version } from '../profile.js'
import type { Account } from './account.js'
import { PdsError, refusalIn, textIn } from './client.js'

/** The profile record in a community's repository. */
export class ProfileRepo {
  readonly #account: Account
  readonly #address: { repo: string; collection: string; rkey: string }

  constructor(account: Account) {
    this.#account = account
    this.#address = { repo: account.did, collection: PROFILE, rkey: 'self' }
  }

  /** With `swapRecord`, false if the record there is not that one. Null stands for no record. */
  async put({ profile, cid, images }: Version, swapRecord?: string | null): Promise<boolean> {
    const account = this.#account
    for (const image of images) {
      await account.authorized((auth) =>
        account.pds.upload('com.atproto.repo.uploadBlob', image, auth),
      )
    }
    const input = { ...this.#address, record: profile, swapRecord }
    try {
      const output = await account.authorized((auth) =>
        account.pds.procedure('com.atproto.repo.putRecord', input, auth),
      )
      if (output.cid !== cid) throw new PdsError('the PDS stored another record than it was sent')
      return true
    } catch (error) {
      if (refusalIn(error)?.error === 'InvalidSwap') return false
      throw error
    }
  }

  /**
   * What is there now: its CID, and the profile with the images that `known` lacks.
   * `found` is undefined if the record is gone, is no valid profile, or has lost an image.
   */
  async read(known: Profile): Promise<{ cid: string | null; found?: Omit<Version, 'cid'> }> {
    const output = await this.#account.pds
      .query('com.atproto.repo.getRecord', this.#address)
      .catch((error) =>
        refusalIn(error)?.error === 'RecordNotFound' ? undefined : Promise.reject(error),
      )
    if (!output) return { cid: null }
    const cid = textIn(output, 'cid')
    if (!isObject(output.value)) return { cid }

    // Whoever else writes to the repository, the community's name and owner stay.
    const { $type, name, createdAt, createdBy, hostedBy } = known
    const profile = { ...output.value, $type, name, createdAt, createdBy, hostedBy } as Profile
    try {
      assertValidRecord(profile)
      const images = await this.#download(profile, imageCids(known))
      return { cid, found: { profile, images } }
    } catch (error) {
      if (refusalIn(error) || (error instanceof XrpcError && error.status === 400)) return { cid }
      throw error
    }
  }

  async #download(profile: Profile, held: string[]): Promise<Image[]> {
    const images: Image[] = []
    for (const field of IMAGE_FIELDS) {
      const blob = profile[field]
      if (!blob || held.includes(blob.ref.$link)) continue
      const params = { did: this.#account.did, cid: blob.ref.$link }
      const bytes = await this.#account.pds.download(
        'com.atproto.sync.getBlob',
        params,
        MAX_IMAGE_BYTES[field],
      )
      images.push(await checkImage(field, bytes, blob.mimeType))
    }
    return images
  }
}
