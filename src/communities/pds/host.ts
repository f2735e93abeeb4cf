import { recordCid } from '../../encoding/cid.js'
import { nameTaken } from '../names.js'
import { applyEdit, type Edit, imageCids, type Profile, type Version } from '../profile.js'
import { readProfile } from '../read-profile.js'
import type { Community, CommunityStore } from '../store.js'
import type { Accounts } from './accounts.js'
import { Bill, type PdsLimits } from './bill.js'
import { AccountClosed, closedState } from './closed.js'
import { PdsError } from './errors.js'
import { ProfileRepo } from './profile-repo.js'
import { Publisher } from './publisher.js'
import { addedImages, rebase, withServable } from './rebase.js'

/** Each lost swap means that another write reached the PDS. */
const MAX_SWAPS = 100

/** Gives each community an account on PDS_URL. A call with no bill is the operator's, or a repair. */
export class PdsHost {
  readonly #accounts: Accounts
  readonly #store: CommunityStore
  readonly #limits: PdsLimits | undefined
  readonly #publisher = new Publisher()

  constructor(accounts: Accounts, store: CommunityStore, limits?: PdsLimits) {
    this.#accounts = accounts
    this.#store = store
    this.#limits = limits
  }

  billFor(caller: string): Bill | undefined {
    return this.#limits && new Bill(this.#limits, caller)
  }

  /** Safe to repeat after a failure at any step. Returns the DID. */
  async create(handle: string, version: Version, bill?: Bill): Promise<string> {
    const { name, createdBy } = version.profile
    const account = await this.#accounts.create(name.toLowerCase(), handle, createdBy, bill)
    await this.#publisher
      .put(new ProfileRepo(account), version, { images: [] })
      .catch(async (error) => {
        // The account of an earlier attempt may have been closed since.
        throw (await closedState(account.pds, account.did, error)) ? nameTaken() : error
      })
    return account.did
  }

  /** Undoes the write of a create that lost a race, unless the record has changed again since. */
  async restore(did: string, loser: Version): Promise<void> {
    const stored = await this.#store.find({ by: 'did', value: did })
    if (stored) {
      const version = applyEdit(stored.profile, { fields: {}, images: [] })
      await this.#inRepo(did, undefined, (repo) => this.#put(repo, stored, version, loser))
    }
    await this.clearIfDeleted(did)
  }

  /**
   * If the PDS holds a write that the database missed, the edit is `rebased` on top of that one.
   * Undefined if the community has been deleted or handed over meanwhile.
   */
  update(stored: Community, edit: Edit, bill?: Bill) {
    return this.#inRepo(stored.did, bill, async (repo) => {
      // Another writer's record may hold more than the profile that we made of it.
      const isWhole = recordCid(stored.profile) === stored.cid
      const direct =
        isWhole && (await this.#put(repo, stored, applyEdit(stored.profile, edit), stored))
      return direct || this.#rebase(repo, stored, edit)
    })
  }

  /** A closed account's record cannot be deleted, but the PDS serves none of it. */
  async delete(did: string, bill?: Bill): Promise<'deleted' | 'closed'> {
    try {
      await this.#inRepo(did, bill, (repo) => repo.delete())
      return 'deleted'
    } catch (error) {
      if (error instanceof AccountClosed) return 'closed'
      throw error
    }
  }

  /** Deletes the record of a community that was deleted here. Undefined for any other DID. */
  async clearIfDeleted(did: string): Promise<'deleted' | 'closed' | undefined> {
    if (await this.#store.summary({ by: 'did', value: did })) return undefined
    return (await this.#accounts.store.findByDid(did)) && this.delete(did)
  }

  async #rebase(repo: ProfileRepo, stored: Community, edit: Edit) {
    const held = imageCids(stored.profile)
    const atHand = [...held, ...edit.images.map(({ cid }) => cid)]
    for (let swap = 0; swap < MAX_SWAPS; swap++) {
      const { cid, record } = await repo.read()
      // A transfer changes the database first, so if this record is a transfer's, it shows here.
      const now = await this.#store.summary({ by: 'did', value: stored.did })
      if (now?.createdBy !== stored.createdBy) return undefined
      const draft = rebase(stored.profile, record, edit)
      const added = await addedImages(repo, draft.profile, atHand)
      const profile = readProfile(record, stored.profile) ?? {}
      const written = await this.#put(repo, stored, draft, { cid, profile })
      if (written) return { ...withServable(written, held, added), rebased: true }
    }
    throw new PdsError(`the profile of ${stored.handle} keeps changing on the PDS`)
  }

  #put(
    repo: ProfileRepo,
    { id }: Community,
    version: Version,
    replaced: { cid: string | null; profile: Partial<Profile> },
  ) {
    return this.#publisher.put(repo, version, {
      cid: replaced.cid,
      images: imageCids(replaced.profile),
      copyOf: async (cid) => (await this.#store.images(id, [cid]))[0],
    })
  }

  #inRepo<T>(did: string, bill: Bill | undefined, job: (repo: ProfileRepo) => Promise<T>) {
    return this.#accounts.as(did, bill, (account) => job(new ProfileRepo(account)))
  }
}
