import { isObject, type JsonObject } from '../../encoding/json.js'
import { type Image, MAX_FILE_BYTES } from '../images/image.js'
import { PROFILE, type Version } from '../profile.js'
import type { Account } from './account.js'
import { textIn } from './client.js'
import { PdsError, refusalIn } from './errors.js'

/** The profile record in a community's repository, and its blobs. */
export class ProfileRepo {
  readonly did: string
  readonly #account: Account
  readonly #address: { repo: string; collection: string; rkey: string }

  constructor(account: Account) {
    this.did = account.did
    this.#account = account
    this.#address = { repo: account.did, collection: PROFILE, rkey: 'self' }
  }

  /** A null CID stands for no record. */
  async read(): Promise<{ cid: string | null; record: JsonObject }> {
    try {
      const output = await this.#account.pds.query('com.atproto.repo.getRecord', this.#address)
      return { cid: textIn(output, 'cid'), record: isObject(output.value) ? output.value : {} }
    } catch (error) {
      if (refusalIn(error)?.error === 'RecordNotFound') return { cid: null, record: {} }
      throw error
    }
  }

  /** With `swapRecord`, false if the record there is not that one. */
  async put({ profile, record = profile, cid }: Version, swapRecord?: string | null) {
    try {
      const output = await this.#write('putRecord', { record, swapRecord })
      if (output.cid !== cid) throw new PdsError('the PDS stored another record than it was sent')
      return true
    } catch (error) {
      if (refusalIn(error)?.error === 'InvalidSwap') return false
      throw error
    }
  }

  /** The PDS drops the record's images with it. */
  async delete(): Promise<void> {
    await this.#write('deleteRecord', {})
  }

  async upload(image: Image): Promise<void> {
    const account = this.#account
    await account.authorized((auth) =>
      account.pds.upload('com.atproto.repo.uploadBlob', image, auth),
    )
  }

  download(cid: string): Promise<Uint8Array> {
    const params = { did: this.did, cid }
    return this.#account.pds.download('com.atproto.sync.getBlob', params, MAX_FILE_BYTES)
  }

  #write(method: string, input: object): Promise<JsonObject> {
    const account = this.#account
    return account.authorized((auth) =>
      account.pds.procedure(`com.atproto.repo.${method}`, { ...this.#address, ...input }, auth),
    )
  }
}
