import { invalidRequest, XrpcError } from '../errors.js'
import type { RateLimiter } from '../limits/rate-limiter.js'
import { handleOf, nameTaken, parseName, parseReference } from './names.js'
import type { PdsHost } from './pds/host.js'
import { applyEdit, newProfile, type ProfileInput, profileUri, readEdit } from './profile.js'
import { type Asker, Revisions } from './revisions.js'
import type { CommunitySettings } from './settings.js'
import type { CommunityStore, CommunitySummary } from './store.js'
import { Turns } from './turns.js'
import { existsFor, notFound } from './visibility.js'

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
  creates: RateLimiter | undefined
  /** Absent without PDS_URL. */
  host: PdsHost | undefined
}

/** Decides who may create, change and delete a community. */
export class Editor {
  readonly #config: CommunitySettings
  readonly #parts: EditorParts
  readonly #revisions: Revisions
  readonly #turns = new Turns()

  constructor(config: CommunitySettings, parts: EditorParts) {
    this.#config = config
    this.#parts = parts
    this.#revisions = new Revisions(parts.store, parts.host)
  }

  async create(caller: string, input: CreateInput) {
    const { instanceDid, instanceDomain, communityCreators } = this.#config
    const { store, creates, host } = this.#parts
    const { name: given, createdByDid = caller, hostedByDid: _ignored, ...fields } = input
    if (communityCreators && !communityCreators.includes(caller)) {
      throw new XrpcError(403, 'CommunityCreationRestricted', 'You may not create communities here')
    }
    if (createdByDid !== caller) throw invalidRequest("createdByDid must be the caller's DID")
    const name = parseName(given)
    const handle = handleOf(name, instanceDomain)
    const version = applyEdit(newProfile(name, caller, instanceDid), await readEdit(fields))

    const bill = host?.billFor(caller)
    const did = await this.#turns.take(handle, async () => {
      if (await store.isTaken(name.toLowerCase(), handle)) throw nameTaken()
      const job = () => this.#revisions.create(handle, version, bill)
      return creates?.chargeFor(caller, job, () => bill?.hasAskedForAccount === true) ?? job()
    })
    return { uri: profileUri(did), cid: version.cid, did, handle }
  }

  async update(caller: string, input: UpdateInput) {
    const { community, communityDid, name, ...fields } = input
    const target = communityDid || community
    if (!target) throw invalidRequest('communityDid or community is required')
    const { did, asker } = await this.#owned(caller, target, 'update')
    const edit = await readEdit(name === undefined ? fields : { displayName: name, ...fields })
    return this.#turns.take(did, () => this.#revisions.update(did, edit, asker))
  }

  async delete(caller: string, reference: string): Promise<{ success: true }> {
    const { did, asker } = await this.#owned(caller, reference, 'delete')
    await this.#turns.take(did, () => this.#revisions.remove(did, asker))
    return { success: true }
  }

  /** The operator's delete. False if the account is closed, so that its record stays on the PDS. */
  remove(did: string): Promise<boolean> {
    return this.#turns.take(did, () => this.#revisions.remove(did))
  }

  /** The operator's. False if the account is closed, so that its record names the old creator. */
  transfer(did: string, newCreator: string): Promise<boolean> {
    return this.#turns.take(did, () => this.#revisions.transfer(did, newCreator))
  }

  async #owned(caller: string, reference: string, verb: string) {
    const summary = await this.#parts.store.summary(parseReference(reference))
    if (!summary) throw notFound()
    const asker: Asker = {
      check: (community) => checkOwner(caller, community, verb),
      bill: this.#parts.host?.billFor(caller),
    }
    checkOwner(caller, summary, verb)
    return { did: summary.did, asker }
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
