import { invalidRequest, unavailable, XrpcError } from '../errors.js'
import type { RateLimiter } from '../limits/rate-limiter.js'
import { handleOf, nameTaken, parseName, parseReference, type Reference } from './names.js'
import { PdsError } from './pds/client.js'
import type { PdsHost } from './pds/host.js'
import {
  applyEdit,
  type Edit,
  newProfile,
  type ProfileInput,
  profileUri,
  readEdit,
  type Version,
} from './profile.js'
import type { CommunitySettings } from './settings.js'
import type { CommunityStore, CommunitySummary } from './store.js'
import { Turns } from './turns.js'
import { existsFor, notFound } from './visibility.js'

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

interface EditorParts {
  store: CommunityStore
  creates: RateLimiter
  /** Absent without PDS_URL. */
  host: PdsHost | undefined
}

/** Creates communities and changes their profiles. */
export class Editor {
  readonly #config: CommunitySettings
  readonly #parts: EditorParts
  readonly #turns = new Turns()

  constructor(config: CommunitySettings, parts: EditorParts) {
    this.#config = config
    this.#parts = parts
  }

  async create(caller: string, input: CreateInput) {
    const { instanceDid, instanceDomain, communityCreators } = this.#config
    const { store, creates } = this.#parts
    const { name: given, createdByDid = caller, hostedByDid: _ignored, ...fields } = input
    if (communityCreators && !communityCreators.includes(caller)) {
      throw new XrpcError(403, 'CommunityCreationRestricted', 'You may not create communities here')
    }
    if (createdByDid !== caller) throw invalidRequest("createdByDid must be the caller's DID")
    const name = parseName(given)
    const handle = handleOf(name, instanceDomain)
    const version = applyEdit(newProfile(name, caller, instanceDid), await readEdit(fields))

    const did = await this.#turns.take(handle, async () => {
      if (await store.isTaken(name.toLowerCase(), handle)) throw nameTaken()
      return creates.chargeFor(caller, () => this.#found(handle, version))
    })
    return { uri: profileUri(did), cid: version.cid, did, handle }
  }

  async update(caller: string, input: UpdateInput) {
    const { community, communityDid, name, ...fields } = input
    const target = communityDid || community
    if (!target) throw invalidRequest('communityDid or community is required')
    const summary = await this.#owned(caller, target, 'update')
    const edit = await readEdit(name === undefined ? fields : { displayName: name, ...fields })
    return this.#turns.take(summary.did, () =>
      this.#revise({ by: 'did', value: summary.did }, edit),
    )
  }

  async delete(caller: string, reference: string): Promise<{ success: true }> {
    await this.remove((await this.#owned(caller, reference, 'delete')).did)
    return { success: true }
  }

  /** Asks nobody's leave. */
  async remove(did: string): Promise<void> {
    await this.#turns.take(did, () => this.#parts.store.remove(did))
  }

  async #owned(caller: string, reference: string, verb: string): Promise<CommunitySummary> {
    const summary = await this.#parts.store.summary(parseReference(reference))
    if (!summary) throw notFound()
    // Its creator can still reach a community whose account is closed.
    if (summary.createdBy === caller && !summary.remote && summary.hidden !== 'takedown')
      return summary
    if (!existsFor(caller, summary)) throw notFound()
    const who = summary.remote ? 'server that hosts the community' : "community's creator"
    throw new XrpcError(403, 'NotAuthorized', `Only the ${who} may ${verb} it`)
  }

  async #found(handle: string, version: Version): Promise<string> {
    const { store, host } = this.#parts
    const did = host ? await host.create(handle, version) : `did:web:${handle}`
    if (await store.insert({ did, handle, onPds: host ? 1 : 0 }, version)) return did
    await host?.restore(did, version)
    throw nameTaken()
  }

  /** Starts over if another replica stored a change meanwhile, so that both changes hold. */
  async #revise(reference: Reference, edit: Edit) {
    const { store, host } = this.#parts
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const stored = await store.find(reference)
      if (!stored) throw notFound()
      if (stored.onPds && !host) throw new PdsError(`${stored.handle} is on a PDS: set PDS_URL`)
      const written = stored.onPds ? await host?.update(stored, edit) : undefined
      const version = written ?? applyEdit(stored.profile, edit)
      // A rebased edit may have undone another replica's, which must then fail to be stored.
      const isUnchanged = version.cid === stored.cid && !written?.rebased
      if (isUnchanged || (await store.replace(stored, version))) {
        const { did, handle } = stored
        return { uri: profileUri(did), cid: version.cid, did, handle }
      }
    }
    throw unavailable('overloaded')
  }
}
