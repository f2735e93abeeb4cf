import type { Community, CommunityStore } from '../../storage/community-store.js'
import { applyEdit, type Edit, imageCids, type Version } from '../profile.js'
import type { Accounts } from './accounts.js'
import { PdsError } from './client.js'
import { ProfileRepo } from './profile-repo.js'

const MAX_SWAPS = 10

/** Gives each community an account on PDS_URL. The PDS is written first, the database after. */
export class PdsHost {
  readonly #accounts: Accounts
  readonly #store: CommunityStore

  constructor(accounts: Accounts, store: CommunityStore) {
    this.#accounts = accounts
    this.#store = store
  }

  /** Safe to repeat after a failure at any step. Returns the DID. */
  async create(handle: string, version: Version): Promise<string> {
    const { name, createdBy } = version.profile
    const account = await this.#accounts.create(name.toLowerCase(), handle, createdBy)
    await new ProfileRepo(account).put(version)
    return account.did
  }

  /** Puts the stored profile back, after a create that lost a race may have written over it. */
  async restore(did: string): Promise<void> {
    const stored = await this.#store.find({ by: 'did', value: did })
    if (!stored) return
    const images = await this.#store.images(stored.id, imageCids(stored.profile))
    await (await this.#repoOf(stored)).put({ ...stored, images })
  }

  /** If the PDS holds a write that the database missed, the edit goes on top of that one. */
  async update(stored: Community, edit: Edit): Promise<Version> {
    const repo = await this.#repoOf(stored)
    let version = applyEdit(stored.profile, edit)
    let expected: string | null = stored.cid
    for (let swap = 0; swap < MAX_SWAPS; swap++) {
      if (await repo.put(version, expected)) return version
      const { cid, found } = await repo.read(stored.profile)
      // The PDS drops an image once no record names it, so ours are sent again.
      const held = await this.#store.images(stored.id, imageCids(stored.profile))
      const images = [...edit.images, ...(found?.images ?? []), ...held]
      version = applyEdit(found?.profile ?? stored.profile, { ...edit, images })
      expected = cid
    }
    throw new PdsError(`the profile of ${stored.handle} keeps changing on the PDS`)
  }

  async #repoOf({ profile }: Community): Promise<ProfileRepo> {
    return new ProfileRepo(await this.#accounts.open(profile.name.toLowerCase()))
  }
}
