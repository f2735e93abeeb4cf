import { invalidRequest, unavailable, XrpcError } from '../../lib/errors.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import type { Limits } from '../../limits.js'
import { handleOf, nameTaken, parseName, parseReference } from '../names.js'
import { AccountClosed } from '../pds/accounts.js'
import { PdsQuota, PdsSettingError } from '../pds/client.js'
import type { Publisher } from '../pds/publisher.js'
import type { CommunitySettings } from '../settings.js'
import type { Community, CommunityStore, CommunitySummary } from '../store.js'
import { existsFor, notFound } from '../visibility.js'
import {
  applyEdit,
  type Edit,
  NO_EDIT,
  newProfile,
  type ProfileInput,
  profileUri,
  readEdit,
} from './profile.js'

/** Each lost round means that another replica's update was stored. */
const MAX_ROUNDS = 100

export interface CreateInput extends ProfileInput {
  name: string
  createdByDid?: string
  hostedByDid?: string
}

export interface UpdateInput extends ProfileInput {
  community?: string
  communityDid?: string
  name?: string
}

interface Parts {
  store: CommunityStore
  /** Absent without PDS_URL. */
  publisher: Publisher | undefined
  /** Absent for the operator's commands. */
  limits: Limits | undefined
}

/**
 * Creates, changes and deletes the communities that are made here. It decides who may, and keeps
 * a community's row and its record on the PDS alike. With no `caller`, the operator is asking.
 */
export class Editor {
  readonly #config: CommunitySettings
  readonly #parts: Parts
  /** One write at a time for each community. Between replicas, the database decides. */
  readonly #queue = new KeyedQueue({ maxWaitingPerKey: 256, maxWaitMs: 30_000 })

  constructor(config: CommunitySettings, parts: Parts) {
    this.#config = config
    this.#parts = parts
  }

  async create(caller: string, input: CreateInput) {
    const { instanceDid, instanceDomain, communityCreators } = this.#config
    const { store, publisher, limits } = this.#parts
    const { name: given, createdByDid = caller, hostedByDid: _ignored, ...fields } = input
    if (communityCreators && !communityCreators.includes(caller)) {
      throw new XrpcError(403, 'CommunityCreationRestricted', 'You may not create communities here')
    }
    if (createdByDid !== caller) throw invalidRequest("createdByDid must be the caller's DID")
    const name = parseName(given)
    const handle = handleOf(name, instanceDomain)
    const version = applyEdit(newProfile(name, caller, instanceDid), await readEdit(fields))
    const quota = this.#quotaOf(caller)

    async function write(): Promise<string> {
      const did = publisher ? await publisher.create(handle, version, quota) : `did:web:${handle}`
      if (await store.insert({ did, handle, onPds: publisher ? 1 : 0 }, version)) return did
      await publisher?.undoCreate(did, version)
      throw nameTaken()
    }
    const did = await this.#queue.run(handle, async () => {
      if (await store.isTaken(name.toLowerCase(), handle)) throw nameTaken()
      const hasCost = () => quota?.hasAskedForAccount === true
      return limits ? limits.creates.chargeFor(caller, write, hasCost) : write()
    })
    return { uri: profileUri(did), cid: version.cid, did, handle }
  }

  async update(caller: string, input: UpdateInput) {
    const { community, communityDid, name, ...fields } = input
    const reference = communityDid || community
    if (!reference) throw invalidRequest('communityDid or community is required')
    const { did } = await this.#owned(caller, reference, 'update')
    const edit = await readEdit(name === undefined ? fields : { displayName: name, ...fields })
    return this.#queue.run(did, () => this.#applyEdit(did, edit, caller))
  }

  async delete(caller: string, reference: string): Promise<{ success: true }> {
    const { did } = await this.#owned(caller, reference, 'delete')
    await this.remove(did, caller)
    return { success: true }
  }

  /** False if the account is closed, so that its record stays on the PDS. */
  remove(did: string, caller?: string): Promise<boolean> {
    const { store } = this.#parts
    return this.#queue.run(did, async () => {
      const stored = await store.find({ by: 'did', value: did })
      if (!stored) {
        if (caller) throw notFound()
        return (await this.#parts.publisher?.clearIfDeleted(did)) !== 'closed'
      }
      if (caller) checkOwner(caller, stored, 'delete')
      const publisher = this.#publisherOf(stored)
      const outcome = await publisher?.delete(did, this.#quotaOf(caller))
      await store.remove(did)
      // Another replica's update may have put the record back in between. The delete stands anyway.
      if (outcome === 'deleted') await publisher?.delete(did).catch(() => undefined)
      return outcome !== 'closed'
    })
  }

  /**
   * The database is written first: from then on, no update of the old creator's is stored.
   * False if the account is closed, so that its record still names the old creator.
   */
  transfer(did: string, createdBy: string): Promise<boolean> {
    return this.#queue.run(did, async () => {
      await this.#inRounds(did, async (stored) => {
        if (stored.remote) throw invalidRequest('Only the server that hosts it can transfer it')
        if (stored.createdBy === createdBy) return true
        const version = applyEdit(stored.profile, { fields: { createdBy }, images: [] })
        return this.#parts.store.replace(stored, version)
      })
      return this.#applyEdit(did, NO_EDIT).then(
        () => true,
        (error) => (error instanceof AccountClosed ? false : Promise.reject(error)),
      )
    })
  }

  /** The PDS is written first, so a failure leaves the community here as it was. */
  async #applyEdit(did: string, edit: Edit, caller?: string) {
    let publisher: Publisher | undefined
    try {
      return await this.#inRounds(did, async (stored) => {
        if (caller) checkOwner(caller, stored, 'update')
        publisher = this.#publisherOf(stored)
        if (stored.hidden === 'inactive') throw new AccountClosed()
        const version = publisher
          ? await publisher.update(stored, edit, this.#quotaOf(caller))
          : applyEdit(stored.profile, edit)
        if (!version) return false
        // A rebase may have undone another replica's edit. Storing moves the revision, so that one retries.
        const isUnchanged = version.cid === stored.cid && !('rebased' in version)
        if (!isUnchanged && !(await this.#parts.store.replace(stored, version))) return false
        return { uri: profileUri(did), cid: version.cid, did, handle: stored.handle }
      })
    } catch (error) {
      // This update may have put back the record that a delete had just removed.
      throw (await publisher?.clearIfDeleted(did)) ? notFound() : error
    }
  }

  /** Starts over while `attempt` gives false: another replica stored a change, and both must hold. */
  async #inRounds<T>(did: string, attempt: (stored: Community) => Promise<T | false>): Promise<T> {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const stored = await this.#parts.store.find({ by: 'did', value: did })
      if (!stored) throw notFound()
      const result = await attempt(stored)
      if (result) return result
    }
    throw unavailable('overloaded')
  }

  async #owned(caller: string, reference: string, verb: string): Promise<CommunitySummary> {
    const community = await this.#parts.store.summary(parseReference(reference))
    if (!community) throw notFound()
    checkOwner(caller, community, verb)
    return community
  }

  #publisherOf({ onPds, remote, handle }: Community): Publisher | undefined {
    if (!onPds || remote) return undefined
    if (!this.#parts.publisher) throw new PdsSettingError(`${handle} is on a PDS: set PDS_URL`)
    return this.#parts.publisher
  }

  #quotaOf(caller: string | undefined): PdsQuota | undefined {
    const { limits } = this.#parts
    return caller && limits ? new PdsQuota(limits, caller) : undefined
  }
}

function checkOwner(caller: string, community: CommunitySummary, verb: string): void {
  const { createdBy, remote, hidden } = community
  // Its creator can still reach a community whose account is closed.
  if (createdBy === caller && !remote && hidden !== 'takedown') return
  if (!existsFor(caller, community)) throw notFound()
  const who = remote ? 'server that hosts the community' : "community's creator"
  throw new XrpcError(403, 'NotAuthorized', `Only the ${who} may ${verb} it`)
}
