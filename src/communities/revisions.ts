import { invalidRequest, unavailable } from '../errors.js'
import { nameTaken } from './names.js'
import type { Bill } from './pds/bill.js'
import { AccountClosed } from './pds/closed.js'
import { PdsError } from './pds/errors.js'
import type { PdsHost } from './pds/host.js'
import { applyEdit, type Edit, profileUri, type Version } from './profile.js'
import type { Community, CommunityStore } from './store.js'
import { notFound } from './visibility.js'

/** Each lost round means that another replica's update was stored. */
const MAX_ROUNDS = 100

/** Who asks for a change. The operator needs none. */
export interface Asker {
  /** Throws if they may not change the community as it now is. */
  check(community: Community): void
  bill: Bill | undefined
}

/** Keeps a community's row and its record on the PDS alike, whatever other replicas do meanwhile. */
export class Revisions {
  readonly #store: CommunityStore
  readonly #host: PdsHost | undefined

  constructor(store: CommunityStore, host: PdsHost | undefined) {
    this.#store = store
    this.#host = host
  }

  /** Returns the DID. */
  async create(handle: string, version: Version, bill?: Bill): Promise<string> {
    const host = this.#host
    const did = host ? await host.create(handle, version, bill) : `did:web:${handle}`
    if (await this.#store.insert({ did, handle, onPds: host ? 1 : 0 }, version)) return did
    await host?.restore(did, version)
    throw nameTaken()
  }

  /** The PDS is written first, so a failure leaves the community here as it was. */
  async update(did: string, edit: Edit, asker?: Asker) {
    let host: PdsHost | undefined
    try {
      return await this.#inRounds(did, asker, async (stored) => {
        host = this.#hostOf(stored)
        if (stored.hidden === 'inactive') throw new AccountClosed()
        const version = host
          ? await host.update(stored, edit, asker?.bill)
          : applyEdit(stored.profile, edit)
        if (!version) return undefined
        // A rebased edit may have undone another replica's, which must then fail to be stored.
        const isUnchanged = version.cid === stored.cid && !('rebased' in version)
        if (!isUnchanged && !(await this.#store.replace(stored, version))) return undefined
        return { uri: profileUri(did), cid: version.cid, did, handle: stored.handle }
      })
    } catch (error) {
      // This update may have put back the record that a delete had just removed.
      throw (await host?.clearIfDeleted(did)) ? notFound() : error
    }
  }

  /**
   * The database is written first: from then on, no update of the old creator's is stored.
   * False if the account is closed, so that its record still names the old creator.
   */
  async transfer(did: string, createdBy: string): Promise<boolean> {
    const edit = { fields: { createdBy }, images: [] }
    await this.#inRounds(did, undefined, async (stored) => {
      if (stored.remote) throw invalidRequest('Only the server that hosts it can transfer it')
      if (stored.createdBy === createdBy) return true
      return this.#store.replace(stored, applyEdit(stored.profile, edit))
    })
    try {
      await this.update(did, { fields: {}, images: [] })
      return true
    } catch (error) {
      if (error instanceof AccountClosed) return false
      throw error
    }
  }

  /** False if the account is closed, so that its record could not be deleted. */
  async remove(did: string, asker?: Asker): Promise<boolean> {
    const stored = await this.#store.find({ by: 'did', value: did })
    if (!stored) {
      if (asker) throw notFound()
      return (await this.#host?.clearIfDeleted(did)) !== 'closed'
    }
    asker?.check(stored)
    const host = this.#hostOf(stored)
    const outcome = await host?.delete(did, asker?.bill)
    await this.#store.remove(did)
    // Another replica's update may have put the record back in between. The delete stands anyway.
    if (outcome === 'deleted') await host?.delete(did).catch(() => undefined)
    return outcome !== 'closed'
  }

  /** Starts over if another replica stored a change meanwhile, so that both changes hold. */
  async #inRounds<T>(
    did: string,
    asker: Asker | undefined,
    attempt: (stored: Community) => Promise<T | undefined | false>,
  ): Promise<T> {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const stored = await this.#store.find({ by: 'did', value: did })
      if (!stored) throw notFound()
      asker?.check(stored)
      const result = await attempt(stored)
      if (result) return result
    }
    throw unavailable('overloaded')
  }

  #hostOf({ onPds, remote, handle }: Community): PdsHost | undefined {
    if (!onPds || remote) return undefined
    if (!this.#host) throw new PdsError(`${handle} is on a PDS: set PDS_URL`)
    return this.#host
  }
}
