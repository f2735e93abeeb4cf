import type { Input, Output } from '../../lexicons/index.js'
import { createUnavailableError, XrpcError } from '../../lib/errors.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import type { Limits } from '../../limits.js'
import { createInvalidRequestError } from '../../request-errors.js'
import { parseName, parseReference, toHandle } from '../names.js'
import { Accounts } from '../pds/accounts.js'
import { PdsQuota } from '../pds/client.js'
import { AccountClosed, PdsSettingError } from '../pds/errors.js'
import { Publisher } from '../pds/publisher.js'
import type { CommunityContext, CommunitySettings } from '../settings.js'
import type { Community, CommunityStore, CommunitySummary } from '../store.js'
import { createCommunityNotFound, isVisibleTo } from '../visibility.js'
import { createNameTakenError } from './name-taken.js'
import {
  applyEdit,
  createProfile,
  type Edit,
  getProfileUri,
  NO_EDIT,
  readEdit,
  type Version,
} from './profile.js'

/** How often one change is tried again because another replica stored a change first. */
const MAX_ATTEMPTS = 100

/** The input of `create`. */
export type CreateInput = Input<'social.coves.community.create'>
/** The input of `update`. */
export type UpdateInput = Input<'social.coves.community.update'>
type WriteOutput = Output<'social.coves.community.create'>

/**
 * Creates, changes and deletes the communities that are made here. It checks who may do so, and keeps
 * each community's row and its record on the PDS alike. A call with no `caller` is the operator's.
 */
export class Editor {
  readonly #config: CommunitySettings
  readonly #store: CommunityStore
  readonly #publisher: Publisher | undefined
  readonly #limits: Limits | undefined
  /** Runs one write at a time for each community. Between replicas, the row's revision decides. */
  readonly #queue = new KeyedQueue({ maxWaitingPerKey: 256, maxWaitMs: 30_000 })

  /** The operator's commands pass no `limits`. */
  constructor(context: CommunityContext, limits?: Limits) {
    const { config, store } = context
    this.#config = config
    this.#store = store
    this.#publisher = config.pds && new Publisher(new Accounts(context, config.pds), store)
    this.#limits = limits
  }

  async create(caller: string, input: CreateInput): Promise<WriteOutput> {
    const { instanceDid, instanceDomain, communityCreators } = this.#config
    const { name: givenName, createdByDid = caller, hostedByDid: _ignored, ...fields } = input
    if (communityCreators && !communityCreators.includes(caller)) {
      throw new XrpcError(403, 'CommunityCreationRestricted', 'You may not create communities here')
    }
    if (createdByDid !== caller)
      throw createInvalidRequestError("createdByDid must be the caller's DID")
    const name = parseName(givenName)
    const handle = toHandle(name, instanceDomain)
    const { edit, warnings } = await readEdit(fields)
    const draft = applyEdit(createProfile(name, caller, instanceDid), edit)

    const quota = this.#createQuota(caller)
    const insert = () => this.#insert(handle, draft, quota)
    const did = await this.#queue.run(handle, async () => {
      if (await this.#store.isNameTaken(name.toLowerCase(), handle)) {
        throw await this.#explainNameTaken(name, caller)
      }
      if (!this.#limits) return insert()
      const hasCost = () => quota?.hasAskedForAccount === true
      return this.#limits.creates.chargeFor(caller, insert, hasCost)
    })
    return toOutput({ did, handle }, draft, warnings)
  }

  async update(caller: string, input: UpdateInput): Promise<WriteOutput> {
    const { community, communityDid, name, ...fields } = input
    const reference = communityDid || community
    if (!reference) throw createInvalidRequestError('communityDid or community is required')
    const owned = await this.#findOwned(caller, reference, 'update')
    const changes = name === undefined ? fields : { displayName: name, ...fields }
    const { edit, warnings } = await readEdit(changes)
    const version = await this.#queue.run(owned.did, () => this.#saveEdit(owned.did, edit, caller))

    const { visibility } = version.profile
    if (fields.visibility && fields.visibility !== visibility) {
      warnings.push(
        `visibility stays ${visibility}, which is newer than the value that this server had shown. Send it again to change it`,
      )
    }
    return toOutput(owned, version, warnings)
  }

  async delete(caller: string, reference: string): Promise<{ success: true }> {
    const { did } = await this.#findOwned(caller, reference, 'delete')
    await this.#queue.run(did, () =>
      this.#retryOnConflict(did, async (stored) => {
        checkOwner(caller, stored, 'delete')
        const publisher = this.#getPublisher(stored)
        const quota = this.#createQuota(caller)
        if (publisher && !(await publisher.confirmCreator(stored, quota))) return false
        await publisher?.delete(did, quota)
        await this.#store.remove(did)
        return true
      }),
    )
    return { success: true }
  }

  /**
   * Deletes a community for the operator, or finishes a delete on the PDS. Returns false if the
   * record stays on the PDS because its account is not active.
   */
  remove(did: string): Promise<boolean> {
    return this.#queue.run(did, async () => {
      const stored = await this.#store.find({ by: 'did', value: did })
      if (!stored) return (await this.#publisher?.deleteLeftover(did)) !== 'inactive'
      const outcome = await this.#getPublisher(stored)?.delete(did)
      await this.#store.remove(did)
      return outcome !== 'inactive'
    })
  }

  /**
   * Gives a community a new creator. The database is written first, so the former creator loses
   * control even while the PDS is down. Returns false if the record on the PDS still names them
   * because its account is not active.
   */
  async transfer(did: string, createdBy: string): Promise<boolean> {
    await this.#queue.run(did, () =>
      this.#retryOnConflict(did, (stored) => {
        if (stored.remote)
          throw createInvalidRequestError('Only the server that hosts it can transfer it')
        const version = applyEdit(stored.profile, { fields: { createdBy }, images: [] })
        return this.#store.replace(stored, version, { transferPending: stored.onPds })
      }),
    )
    return this.synchronize(did)
  }

  /**
   * Makes the database and the PDS agree on whichever of their two profiles is newer. Returns false
   * if that cannot be done because the community's account is not active.
   */
  async synchronize(did: string): Promise<boolean> {
    try {
      await this.#queue.run(did, () => this.#saveEdit(did, NO_EDIT))
      return true
    } catch (error) {
      if (error instanceof AccountClosed) return false
      throw error
    }
  }

  /** Publishes a new community if there is a PDS, stores it, and returns its DID. */
  async #insert(handle: string, draft: Version, quota: PdsQuota | undefined): Promise<string> {
    const published = await this.#publisher?.create(handle, draft, quota)
    const { did, version } = published ?? { did: `did:web:${handle}`, version: draft }
    if (await this.#store.insert({ did, handle, onPds: published ? 1 : 0 }, version)) return did
    await this.#publisher?.undoCreate(did, version)
    throw await this.#explainNameTaken(draft.profile.name, draft.profile.createdBy)
  }

  /** Writes an edit to the PDS and then to the database, so a failure leaves our views unchanged. */
  #saveEdit(did: string, edit: Edit, caller?: string): Promise<Version> {
    return this.#retryOnConflict(did, async (stored) => {
      if (caller) checkOwner(caller, stored, 'update')
      const publisher = this.#getPublisher(stored)
      if (stored.hidden === 'inactive') throw new AccountClosed()
      const version = publisher
        ? await publisher.update(stored, edit, this.#createQuota(caller))
        : applyEdit(stored.profile, edit)
      if (!version) return false
      // A write that took the PDS back to our stored profile may have undone another replica's edit.
      // Storing it anyway advances the row's revision, which makes that replica try again.
      const isUnchanged = version.cid === stored.cid && !version.rev && !stored.transferPending
      return (isUnchanged || (await this.#store.replace(stored, version))) && version
    })
  }

  /**
   * Runs `attempt` on the stored community. If it returns false, the community has changed in the
   * meantime, so it is read again and `attempt` is repeated.
   */
  async #retryOnConflict<T>(
    did: string,
    attempt: (stored: Community) => Promise<T | false>,
  ): Promise<T> {
    for (let count = 0; count < MAX_ATTEMPTS; count++) {
      const stored = await this.#store.find({ by: 'did', value: did })
      if (!stored) throw createCommunityNotFound()
      const result = await attempt(stored)
      if (result) return result
    }
    throw createUnavailableError('overloaded')
  }

  /** Finds a community, and throws unless the caller is its creator. */
  async #findOwned(caller: string, reference: string, verb: string): Promise<CommunitySummary> {
    const community = await this.#store.findSummary(parseReference(reference))
    if (!community) throw createCommunityNotFound()
    checkOwner(caller, community, verb)
    return community
  }

  /** Creates the 409 for a name that is in use, which says so if the community is the caller's. */
  async #explainNameTaken(name: string, caller: string): Promise<XrpcError> {
    const existing = await this.#store.findSummary({ by: 'name_key', value: name.toLowerCase() })
    return createNameTakenError({ isOwn: existing !== undefined && isOwner(caller, existing) })
  }

  /** Returns the publisher if the community has an account on our PDS, and otherwise undefined. */
  #getPublisher({ onPds, remote, handle }: Community): Publisher | undefined {
    if (!onPds || remote) return undefined
    if (this.#publisher) return this.#publisher
    throw new PdsSettingError(
      'The community is on a PDS, and this server has none',
      `${handle} is on a PDS: set PDS_URL`,
    )
  }

  #createQuota(caller: string | undefined): PdsQuota | undefined {
    return caller && this.#limits ? new PdsQuota(this.#limits, caller) : undefined
  }
}

/** Tells whether the caller may change a community. An inactive account does not prevent that. */
function isOwner(caller: string, { createdBy, remote, hidden }: CommunitySummary): boolean {
  return createdBy === caller && !remote && hidden !== 'takedown'
}

/** Throws unless the caller may change the community: 404 if they cannot see it, and else 403. */
function checkOwner(caller: string, community: CommunitySummary, verb: string): void {
  if (isOwner(caller, community)) return
  if (!isVisibleTo(caller, community)) throw createCommunityNotFound()
  const owner = community.remote ? 'server that hosts the community' : "community's creator"
  throw new XrpcError(403, 'NotAuthorized', `Only the ${owner} may ${verb} it`)
}

function toOutput(
  { did, handle }: Pick<Community, 'did' | 'handle'>,
  { cid }: Version,
  warnings: string[],
): WriteOutput {
  return { uri: getProfileUri(did), cid, did, handle, ...(warnings.length > 0 && { warnings }) }
}
