import type { Input, Output } from '../../lexicons/methods.js'
import { createUnavailableError, XrpcError } from '../../lib/errors.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import type { Limits } from '../../limits.js'
import { createInvalidRequestError } from '../../request-errors.js'
import { buildCommunityHandle, parseCommunityIdentifier, parseCommunityName } from '../names.js'
import { Accounts } from '../pds/accounts.js'
import { PdsQuota } from '../pds/client.js'
import { AccountClosed, PdsSettingError } from '../pds/errors.js'
import { Publisher } from '../pds/publisher.js'
import type { CommunityContext, CommunitySettings } from '../settings.js'
import type { Community, CommunityStore, CommunitySummary } from '../store.js'
import { createCommunityNotFoundError, isCommunityVisibleTo } from '../visibility.js'
import { createNameTakenError } from './name-taken.js'
import {
  applyEditToProfile,
  buildDefaultPublicProfile,
  type Edit,
  getProfileUri,
  NO_EDIT,
  parseProfileEdit,
  type Version,
} from './profile.js'

/** The most attempts at one change to a community, when other processes keep changing it first. */
const MAX_ATTEMPTS = 100

/** The request body of `social.coves.community.create`. */
export type CreateInput = Input<'social.coves.community.create'>
/** The request body of `social.coves.community.update`. */
export type UpdateInput = Input<'social.coves.community.update'>
type WriteOutput = Output<'social.coves.community.create'>

/**
 * Creates, updates and deletes this server's own communities. It checks permissions, and keeps each
 * community's database row in step with its profile record on the PDS. Methods with no `caller`
 * parameter serve the operator's commands and check no permission.
 */
export class Editor {
  readonly #config: CommunitySettings
  readonly #store: CommunityStore
  readonly #publisher: Publisher | undefined
  readonly #limits: Limits | undefined
  /**
   * A queue that runs each community's writes one at a time within this process. Conflicts with
   * other processes are detected by the `revision` column of the community's row.
   */
  readonly #queue = new KeyedQueue({ maxWaitingPerKey: 256, maxWaitMs: 30_000 })

  /** The `limits` parameter holds the per-user rate limits. The operator's CLI commands omit it. */
  constructor(context: CommunityContext, limits?: Limits) {
    const { config, store } = context
    this.#config = config
    this.#store = store
    this.#publisher = config.pds && new Publisher(new Accounts(context, config.pds), store)
    this.#limits = limits
  }

  async createCommunity(caller: string, input: CreateInput): Promise<WriteOutput> {
    const { instanceDid, instanceDomain, communityCreators } = this.#config
    const { name: givenName, createdByDid = caller, hostedByDid: _ignored, ...fields } = input
    if (communityCreators && !communityCreators.includes(caller)) {
      throw new XrpcError(403, 'CommunityCreationRestricted', 'You may not create communities here')
    }
    if (createdByDid !== caller)
      throw createInvalidRequestError("createdByDid must be the caller's DID")
    const name = parseCommunityName(givenName)
    const handle = buildCommunityHandle(name, instanceDomain)
    const { edit, warnings } = await parseProfileEdit(fields)
    const draft = applyEditToProfile(buildDefaultPublicProfile(name, caller, instanceDid), edit)

    const quota = this.#createPdsQuotaForCaller(caller)
    const insert = () => this.#publishAndStoreCommunity(handle, draft, quota)
    const did = await this.#queue.runJobWhenSlotIsFree(handle, async () => {
      if (await this.#store.isNameOrHandleTaken(name.toLowerCase(), handle)) {
        throw await this.#createNameTakenErrorFor(name, caller)
      }
      if (!this.#limits) return insert()
      const hasCost = () => quota?.hasAskedForAccount === true
      return this.#limits.creates.runRateLimitedAndRefundOnError(caller, insert, hasCost)
    })
    return buildProfileWriteResponse({ did, handle }, draft, warnings)
  }

  async updateCommunity(caller: string, input: UpdateInput): Promise<WriteOutput> {
    const { community, communityDid, name, ...fields } = input
    const reference = communityDid || community
    if (!reference) throw createInvalidRequestError('communityDid or community is required')
    const owned = await this.#requireCommunityCallerCanManage(caller, reference, 'update')
    const changes = name === undefined ? fields : { displayName: name, ...fields }
    const { edit, warnings } = await parseProfileEdit(changes)
    const version = await this.#queue.runJobWhenSlotIsFree(owned.did, () =>
      this.#publishAndStoreProfileEdit(owned.did, edit, caller),
    )

    const { visibility } = version.profile
    if (fields.visibility && fields.visibility !== visibility) {
      warnings.push(
        `visibility stays ${visibility}, which is newer than the value that this server had shown. Send it again to change it`,
      )
    }
    return buildProfileWriteResponse(owned, version, warnings)
  }

  async deleteCommunity(caller: string, reference: string): Promise<{ success: true }> {
    const { did } = await this.#requireCommunityCallerCanManage(caller, reference, 'delete')
    await this.#queue.runJobWhenSlotIsFree(did, () =>
      this.#retryWithReloadedCommunity(did, async (stored) => {
        assertCanManageCommunity(caller, stored, 'delete')
        const publisher = this.#requirePublisherIfOnOurPds(stored)
        const quota = this.#createPdsQuotaForCaller(caller)
        if (publisher && !(await publisher.confirmCreatorUnchangedOnPds(stored, quota)))
          return false
        await publisher?.deleteProfileRecord(did, quota)
        await this.#store.deleteCommunity(did)
        return true
      }),
    )
    return { success: true }
  }

  /**
   * Deletes a community for the operator, from both the PDS and the database. If the community is
   * already gone from the database, this deletes any profile record that is left on the PDS.
   * Returns false if the record could not be deleted because the community's account is not active.
   */
  deleteCommunityAsOperator(did: string): Promise<boolean> {
    return this.#queue.runJobWhenSlotIsFree(did, async () => {
      const stored = await this.#store.findCommunity({ by: 'did', value: did })
      if (!stored)
        return (await this.#publisher?.deleteProfileIfCommunityIsGone(did)) !== 'inactive'
      const outcome = await this.#requirePublisherIfOnOurPds(stored)?.deleteProfileRecord(did)
      await this.#store.deleteCommunity(did)
      return outcome !== 'inactive'
    })
  }

  /**
   * Transfers a community to a new creator. The database is written before the PDS, so the former
   * creator loses control even while the PDS is down. Returns false if the record on the PDS could
   * not be updated because the community's account is not active.
   */
  async transferCommunityOwnership(did: string, createdBy: string): Promise<boolean> {
    await this.#queue.runJobWhenSlotIsFree(did, () =>
      this.#retryWithReloadedCommunity(did, (stored) => {
        if (stored.remote)
          throw createInvalidRequestError('Only the server that hosts it can transfer it')
        const version = applyEditToProfile(stored.profile, { fields: { createdBy }, images: [] })
        return this.#store.updateCommunityIfUnchanged(stored, version, {
          transferPending: stored.onPds,
        })
      }),
    )
    return this.syncProfileWithPds(did)
  }

  /**
   * Compares a community's profile in the database with the one on the PDS, and replaces the older
   * with the newer. Returns false if that is impossible because the community's account is not
   * active.
   */
  async syncProfileWithPds(did: string): Promise<boolean> {
    try {
      await this.#queue.runJobWhenSlotIsFree(did, () =>
        this.#publishAndStoreProfileEdit(did, NO_EDIT),
      )
      return true
    } catch (error) {
      if (error instanceof AccountClosed) return false
      throw error
    }
  }

  /**
   * Creates a community's account and profile on the PDS, if a PDS is configured. Then stores the
   * community in the database and returns its DID.
   */
  async #publishAndStoreCommunity(
    handle: string,
    draft: Version,
    quota: PdsQuota | undefined,
  ): Promise<string> {
    const published = await this.#publisher?.createAccountAndPublishProfile(handle, draft, quota)
    const { did, version } = published ?? { did: `did:web:${handle}`, version: draft }
    if (
      await this.#store.insertCommunityIfNameIsFree(
        { did, handle, onPds: published ? 1 : 0 },
        version,
      )
    )
      return did
    await this.#publisher?.restoreProfileAfterCreateConflict(did, version)
    throw await this.#createNameTakenErrorFor(draft.profile.name, draft.profile.createdBy)
  }

  /**
   * Saves a profile edit to the PDS and then to the database. If the PDS write fails, the API
   * therefore still serves the old profile.
   */
  #publishAndStoreProfileEdit(did: string, edit: Edit, caller?: string): Promise<Version> {
    return this.#retryWithReloadedCommunity(did, async (stored) => {
      if (caller) assertCanManageCommunity(caller, stored, 'update')
      const publisher = this.#requirePublisherIfOnOurPds(stored)
      if (stored.hidden === 'inactive') throw new AccountClosed()
      const version = publisher
        ? await publisher.publishProfileEdit(stored, edit, this.#createPdsQuotaForCaller(caller))
        : applyEditToProfile(stored.profile, edit)
      if (!version) return false
      // If the PDS made a commit, write to the database even if the profile equals the stored one.
      // That commit may have overwritten an edit that another process has sent to the PDS but not
      // yet stored. This write makes that process's optimistic lock fail, so it retries its edit.
      const isUnchanged = version.cid === stored.cid && !version.rev && !stored.transferPending
      return (
        (isUnchanged || (await this.#store.updateCommunityIfUnchanged(stored, version))) && version
      )
    })
  }

  /**
   * Reads a community and passes it to the `attempt` callback. The callback returns false if
   * someone else changed the community in the meantime. The community is then read again, and the
   * callback is called again.
   */
  async #retryWithReloadedCommunity<T>(
    did: string,
    attempt: (stored: Community) => Promise<T | false>,
  ): Promise<T> {
    for (let count = 0; count < MAX_ATTEMPTS; count++) {
      const stored = await this.#store.findCommunity({ by: 'did', value: did })
      if (!stored) throw createCommunityNotFoundError()
      const result = await attempt(stored)
      if (result) return result
    }
    throw createUnavailableError('overloaded')
  }

  /** Finds a community, and throws unless the caller is its creator. */
  async #requireCommunityCallerCanManage(
    caller: string,
    reference: string,
    verb: string,
  ): Promise<CommunitySummary> {
    const community = await this.#store.findCommunitySummary(parseCommunityIdentifier(reference))
    if (!community) throw createCommunityNotFoundError()
    assertCanManageCommunity(caller, community, verb)
    return community
  }

  /**
   * Creates the 409 error for a community name that is in use. If the caller created the community
   * that has the name, the message tells them so.
   */
  async #createNameTakenErrorFor(name: string, caller: string): Promise<XrpcError> {
    const existing = await this.#store.findCommunitySummary({
      by: 'name_key',
      value: name.toLowerCase(),
    })
    return createNameTakenError({
      isOwn: existing !== undefined && canManageCommunity(caller, existing),
    })
  }

  /**
   * Returns the `Publisher`, which writes profiles to our PDS, if the community has an account on
   * that PDS. Returns undefined if it has no account there. Throws if it has an account but PDS_URL
   * is not set.
   */
  #requirePublisherIfOnOurPds({ onPds, remote, handle }: Community): Publisher | undefined {
    if (!onPds || remote) return undefined
    if (this.#publisher) return this.#publisher
    throw new PdsSettingError(
      'The community is on a PDS, and this server has none',
      `${handle} is on a PDS: set PDS_URL`,
    )
  }

  #createPdsQuotaForCaller(caller: string | undefined): PdsQuota | undefined {
    return caller && this.#limits ? new PdsQuota(this.#limits, caller) : undefined
  }
}

/**
 * Tells whether the caller may change a community. That requires that the caller created it on this
 * server, and that it is not taken down. A community that is hidden only because its PDS account is
 * inactive may still be changed.
 */
function canManageCommunity(
  caller: string,
  { createdBy, remote, hidden }: CommunitySummary,
): boolean {
  return createdBy === caller && !remote && hidden !== 'takedown'
}

/**
 * Throws unless the caller may change the community. The error is a 404 if the caller may not even
 * see the community, and a 403 otherwise.
 */
function assertCanManageCommunity(caller: string, community: CommunitySummary, verb: string): void {
  if (canManageCommunity(caller, community)) return
  if (!isCommunityVisibleTo(caller, community)) throw createCommunityNotFoundError()
  const owner = community.remote ? 'server that hosts the community' : "community's creator"
  throw new XrpcError(403, 'NotAuthorized', `Only the ${owner} may ${verb} it`)
}

function buildProfileWriteResponse(
  { did, handle }: Pick<Community, 'did' | 'handle'>,
  { cid }: Version,
  warnings: string[],
): WriteOutput {
  return { uri: getProfileUri(did), cid, did, handle, ...(warnings.length > 0 && { warnings }) }
}
