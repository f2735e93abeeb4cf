import { OperatorError } from '../../lib/errors.js'
import type { XrpcCall } from '../../lib/http/xrpc.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { buildCommunityHandle, type Reference } from '../names.js'
import type { Version } from '../profile/profile.js'
import { parseProfileRecord } from '../profile/read-profile.js'
import type { CommunityContext, PdsSettings } from '../settings.js'
import type { Community } from '../store.js'
import { Accounts } from './accounts.js'
import { PdsClient, requireStringField } from './client.js'
import {
  type CredentialsRow,
  checkKeysDecryptSampleOfPasswords,
  createPassword,
} from './credentials.js'
import { getPdsResponseIfRefused, PdsError } from './errors.js'
import {
  downloadMissingProfileImages,
  dropUnavailableProfileImages,
  fetchProfileRecord,
} from './record.js'
import { checkAdminPassword } from './setup-checks.js'
import { COMMUNITY_EMAIL } from './sign-up.js'

/**
 * The `ref` label on the takedowns that this server applies on the PDS. It tells them apart from
 * takedowns by the PDS's administrator, which we must never lift.
 */
const TAKEDOWN_REF = 'coves-appview'

/**
 * The state that a PDS account was in before we tried to take it down or to lift its takedown. The
 * value `open` means that it was not taken down. The other values mean that it was taken down by
 * this server, taken down by someone else, or deleted.
 */
export type TakedownState = 'open' | 'our takedown' | 'other takedown' | 'deleted'

/** An account on the PDS that is one of this instance's communities. */
interface CommunityAccount {
  did: string
  handle: string
  version: Version
}

/**
 * Carries out the operator's CLI commands on the PDS that hosts the communities. Most of them need
 * that PDS's admin password.
 */
export class PdsAdmin {
  readonly pds: PdsClient
  readonly accounts: Accounts
  readonly settings: PdsSettings
  readonly #context: CommunityContext

  constructor(context: CommunityContext) {
    const settings = context.config.pds
    if (!settings) throw new OperatorError('this needs PDS_URL')
    this.pds = new PdsClient(context.fetch, settings.url)
    this.accounts = new Accounts(context, settings)
    this.settings = settings
    this.#context = context
  }

  /** Calls the method `com.atproto.admin.<method>` with the admin password. */
  callAdminMethod(method: string, call: XrpcCall): Promise<JsonObject> {
    return this.pds.callAsAdmin(this.#requireAdminPassword(), `com.atproto.admin.${method}`, call)
  }

  /**
   * Takes an account down on the PDS, or lifts the takedown if the `applied` parameter is false.
   * Someone else's takedown is left alone. Returns the account's previous state.
   */
  async applyOrLiftOwnTakedownOnPds(did: string, applied: boolean): Promise<TakedownState> {
    const row = await this.accounts.credentials.findPdsAccountByDid(did)
    const status = await this.accounts.fetchReasonAccountIsInactive(this.pds, did, row?.name_key)
    if (status === 'deleted') return 'deleted'
    const { takedown } = await this.callAdminMethod('getSubjectStatus', { params: { did } })
    const isTakenDown = isObject(takedown) && takedown.applied === true
    if (isTakenDown && takedown.ref !== TAKEDOWN_REF) return 'other takedown'
    if (isTakenDown !== applied) {
      const subject = { $type: 'com.atproto.admin.defs#repoRef', did }
      const input = { subject, takedown: applied ? { applied, ref: TAKEDOWN_REF } : { applied } }
      await this.callAdminMethod('updateSubjectStatus', { input })
    }
    return isTakenDown ? 'our takedown' : 'open'
  }

  /** Sets a new password on the PDS account of a community that is already in the database. */
  async resetPassword({ did, handle, createdBy, onPds, profile }: Community): Promise<void> {
    await this.#assertCanResetPasswords()
    const nameKey = profile.name.toLowerCase()
    if (
      !onPds ||
      (await this.accounts.fetchReasonAccountIsInactive(this.pds, did, nameKey)) === 'deleted'
    ) {
      throw new OperatorError(`${handle} has no account on the PDS`)
    }
    await this.#resetPasswordAndSignIn(did, nameKey, createdBy)
  }

  /**
   * Stores a community that is on the PDS but missing from the database, and gives its account a
   * new password. If this is interrupted at any step, it is safe to run it again.
   */
  async importCommunityFromPds({
    by,
    value,
  }: Reference): Promise<{ handle: string; createdBy: string }> {
    const { config, store } = this.#context
    await this.#assertCanResetPasswords()
    const repo = by === 'name_key' ? buildCommunityHandle(value, config.instanceDomain) : value
    const found = await this.fetchCommunityAccountOrProblem(repo)
    if (typeof found === 'string') throw new OperatorError(`${repo} cannot be adopted: ${found}`)

    const { did, handle, version } = found
    const { name, createdBy, createdAt } = version.profile
    const taken = new OperatorError(`${repo} cannot be adopted: its name is, or was, in use here`)
    if (await store.isNameOrHandleTaken(name.toLowerCase(), handle, did)) throw taken
    const images = await downloadMissingProfileImages({ pds: this.pds, did }, version.profile, [])
    await this.#resetPasswordAndSignIn(did, name.toLowerCase(), createdBy)
    const withImages = dropUnavailableProfileImages(version, [], images)
    const listedAt = Date.parse(createdAt) * 1000
    if (!(await store.insertCommunityIfNameIsFree({ did, handle, onPds: 1 }, withImages, listedAt)))
      throw taken
    return { handle, createdBy }
  }

  /**
   * Checks that a PDS account is one of this server's communities, and returns its DID, handle and
   * profile. If it is not one, returns the reason as a string.
   */
  async fetchCommunityAccountOrProblem(repo: string): Promise<CommunityAccount | string> {
    const { instanceDid, instanceDomain } = this.#context.config
    let description: JsonObject
    try {
      description = await this.pds.callXrpcMethod('com.atproto.repo.describeRepo', {
        params: { repo },
      })
    } catch (error) {
      const refusal = getPdsResponseIfRefused(error)
      if (!refusal) throw error
      const fix = refusal.code === 'RepoTakendown' ? '. Lift its takedown on the PDS first' : ''
      return `${this.pds.url} has no such active account (${refusal.code})${fix}`
    }
    const did = requireStringField(description, 'did')
    const handle = requireStringField(description, 'handle')
    const published = await fetchProfileRecord(this.pds, did)
    const profile = published && parseProfileRecord(published.record, {})
    if (!published || !profile) return 'it has no community profile'
    if (profile.hostedBy !== instanceDid) return "its profile's hostedBy is not INSTANCE_DID"
    if (handle !== buildCommunityHandle(profile.name, instanceDomain)) {
      return `its handle is not c-<its name>.${instanceDomain}`
    }
    // Any user of the PDS could write a profile that passes the checks above. Treating that user as
    // a community would let the operator's `community adopt` command reset the user's password and
    // lock the user out. So also check that the account has an email address that this server
    // generated.
    if (this.settings.adminPassword) {
      const { email } = await this.callAdminMethod('getAccountInfo', { params: { did } })
      if (!COMMUNITY_EMAIL.test(String(email))) {
        return 'its email address is not one that this server gives'
      }
    }
    return { did, handle, version: { profile, cid: published.cid, rev: published.rev, images: [] } }
  }

  /**
   * Replaces the stored credentials that no configured key can decrypt. For each account, yields a
   * line that tells the operator what was done.
   */
  async *resetUndecryptableCredentials(lost: CredentialsRow[]): AsyncIterable<string> {
    const { credentials } = this.accounts
    await checkAdminPassword(this.pds, this.#requireAdminPassword())
    const absent = new Map<string, CredentialsRow>()
    const unfinished: CredentialsRow[] = []
    for (const row of lost) {
      const did = await credentials.findCommunityDidByName(row.name_key)
      if (!did) {
        unfinished.push(row)
      } else if (await this.#isRepoPresentOnPds(did)) {
        await this.#setNewPassword(did, row.name_key, row.reserved_by)
        yield `Gave ${row.name_key} a new password.`
      } else {
        absent.set(did, row)
      }
    }

    // If the PDS has some of our accounts, then PDS_URL is right, and the missing accounts must
    // have been deleted.
    const hasOtherAccounts = absent.size + unfinished.length < lost.length
    for (const [did, { name_key, reserved_by }] of absent) {
      await this.accounts.assertAccountWasDeleted(this.pds, did, async () => hasOtherAccounts)
      await credentials.storePasswordAndClearSession(name_key, createPassword(), reserved_by)
      yield `The account of ${name_key} is deleted.`
    }
    for (const row of unfinished) {
      // The creation of this community never finished. A PDS account with its handle may belong to
      // someone else, so delete only our row and leave the PDS alone.
      await credentials.deleteMatchingPdsAccountRows(row)
      yield `Forgot the unfinished create of ${row.name_key}.`
    }
  }

  /**
   * Tells whether the PDS has an account, active or not. Call this before setting a password,
   * because the PDS reports success even when it has no such account.
   */
  async #isRepoPresentOnPds(did: string): Promise<boolean> {
    const { state } = await this.pds.fetchRepoStatus(did)
    if (state === 'unknown') {
      throw new PdsError(`${this.pds.url} does not say whether it has ${did}`)
    }
    return state !== 'absent'
  }

  /**
   * Throws unless this process can reset an account's password. That needs the PDS's admin
   * password. It also needs the right encryption key, or the running server could not decrypt the
   * new password.
   */
  async #assertCanResetPasswords(): Promise<void> {
    this.#requireAdminPassword()
    await checkKeysDecryptSampleOfPasswords(this.#context.database, this.settings)
  }

  /**
   * Gives an account a new password, signs in, and stores the session. A stored session is how the
   * indexer recognizes the account as one of this server's communities.
   */
  async #resetPasswordAndSignIn(did: string, nameKey: string, creator: string): Promise<void> {
    const password = await this.#setNewPassword(did, nameKey, creator)
    try {
      await this.accounts.credentials.encryptAndStoreSession(
        nameKey,
        await this.pds.signIn(did, password),
      )
    } catch (error) {
      // Ignore a refused sign-in, which is expected if the account is taken down.
      if (!getPdsResponseIfRefused(error)) throw error
    }
  }

  /**
   * Gives an account a new random password, and returns it. The PDS is updated before the database,
   * so the stored password is replaced only by one that works.
   */
  async #setNewPassword(did: string, nameKey: string, creator: string): Promise<string> {
    const password = createPassword()
    await this.callAdminMethod('updateAccountPassword', { input: { did, password } })
    await this.accounts.credentials.storePasswordAndClearSession(nameKey, password, creator)
    return password
  }

  #requireAdminPassword(): string {
    const { adminPassword } = this.settings
    if (!adminPassword) throw new OperatorError('this needs PDS_ADMIN_PASSWORD')
    return adminPassword
  }
}
