import { applyEdit, type Edit, imageCids, type Version } from '../profile.js'
import type { Community, CommunityStore } from '../store.js'
import type { Accounts } from './accounts.js'
import { PdsError } from './client.js'
import { ProfileRepo } from './profile-repo.js'

/** Each lost swap means that another write reached the PDS. */
const MAX_SWAPS = 100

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

  /** Puts the stored profile back, if the record is still the one from a create that lost a race. */
  async restore(did: string, loser: Version): Promise<void> {
    const stored = await this.#store.find({ by: 'did', value: did })
    if (stored) await (await this.#repoOf(stored)).put(await this.#whole(stored), loser.cid)
  }

  /** If the PDS holds a write that the database missed, the edit is `rebased` on top of that one. */
  async update(stored: Community, edit: Edit): Promise<Version & { rebased?: true }> {
    const repo = await this.#repoOf(stored)
    const direct = applyEdit(stored.profile, edit)
    if (await repo.put(direct, stored.cid)) return direct

    for (let swap = 0; swap < MAX_SWAPS; swap++) {
      const { cid, found } = await repo.read(stored.profile)
      const { profile, images } = found ?? (await this.#whole(stored))
      const version = applyEdit(profile, { ...edit, images: [...edit.images, ...images] })
      if (await repo.put(version, cid)) return { ...version, rebased: true }
    }
    throw new PdsError(`the profile of ${stored.handle} keeps changing on the PDS`)
  }

  /** With its images, since the PDS drops an image once no record names it. */
  async #whole({ id, profile, cid }: Community): Promise<Version> {
    return { profile, cid, images: await this.#store.images(id, imageCids(profile)) }
  }

  async #repoOf({ profile }: Community): Promise<ProfileRepo> {
    return new ProfileRepo(await this.#accounts.open(profile.name.toLowerCase()))
  }
}
