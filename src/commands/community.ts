// The subcommands of the `community` CLI command: list, takedown, restore, adopt, transfer and
// delete.
import { isDid } from '@atproto/did'
import { type Reference, tryParseCommunityIdentifier } from '../communities/names.js'
import { PdsAdmin, type TakedownState } from '../communities/pds/admin.js'
import { PdsError, ProfileDeleted } from '../communities/pds/errors.js'
import { Editor } from '../communities/profile/editor.js'
import * as moderation from '../communities/profile/moderation.js'
import { runSubscriptionBackfillsAndPurges } from '../communities/profile/removal.js'
import type { Community } from '../communities/store.js'
import type { Config } from '../config.js'
import type { OpenOptions } from '../database/database.js'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import {
  type Context,
  parseDidArgument,
  print,
  printToStderr,
  requireConfirmationIfInteractive,
  withCommandContext,
} from './command.js'

const LEFT_ON_PDS = 'Its account on the PDS is closed, so the record there stays as it was.'

/**
 * The line that `community takedown` prints about the community's PDS account. The key is the state
 * that the account was in before the command ran.
 */
const TAKEDOWN_MESSAGES: Record<TakedownState, string> = {
  open: 'Its account on the PDS is now taken down too.',
  'our takedown': 'Its account on the PDS is taken down too.',
  'other takedown': "The PDS's administrator has already taken its account down.",
  deleted: 'Its account on the PDS is deleted.',
}

/**
 * The line that `community restore` prints about the community's PDS account. The key is the state
 * that the account was in before the command ran.
 */
const RESTORE_MESSAGES: Record<TakedownState, string> = {
  open: 'Its account on the PDS was not taken down.',
  'our takedown': 'Its account on the PDS is restored too.',
  'other takedown': "The PDS's administrator has taken its account down, and that stays.",
  deleted: 'Its account on the PDS is deleted.',
}

/**
 * Prints one line for each community. If a creator's DID is given, only the communities of that
 * creator are listed.
 */
export function printCommunityList(config: Config, creator: string | undefined): Promise<void> {
  const did = creator === undefined ? undefined : parseDidArgument(creator)
  return withCommandContext(config, async ({ database }) => {
    let isEmpty = true
    for await (const entry of moderation.listCommunities(database, did)) {
      isEmpty = false
      printCommunity(entry)
    }
    if (isEmpty) printToStderr('There is no such community.')
  })
}

/**
 * Prints one line about a community: its DID, its handle, its visibility or the reason why it is
 * hidden, whether this server hosts it (`local` or `remote`), its subscriber count and its creator.
 */
export function printCommunity(entry: moderation.CommunityEntry): void {
  const { did, handle, visibility, hidden, remote, subscriberCount, createdBy } = entry
  const state = (hidden ?? visibility).padEnd(9)
  print([did, handle, state, remote ? 'remote' : 'local ', subscriberCount, createdBy].join('  '))
}

/**
 * Runs `community takedown`, which hides a community from everyone. The takedown is stored in this
 * server's database first, and then applied to the community's PDS account. In that order, this
 * server hides the community even if the call to the PDS fails.
 */
export function takeDownCommunity(config: Config, reference: string): Promise<void> {
  return runCommandAndExplainPdsErrors(config, async (context) => {
    const { did, handle, onPds, remote } = await findCommunityOrThrow(context, reference)
    const isNew = await moderation.recordTakedown(context.database, did)
    print(`${isNew ? 'Taken down' : 'Already taken down'}: ${handle}`)
    if (remote || !onPds) return
    print(
      config.pds?.adminPassword
        ? TAKEDOWN_MESSAGES[await new PdsAdmin(context).applyOrLiftOwnTakedownOnPds(did, true)]
        : 'Its record and images are still public on the PDS. To hide them, set PDS_URL and PDS_ADMIN_PASSWORD and run this again.',
    )
  })
}

/**
 * Lifts a community's takedown, both in this server's database and on the community's PDS account.
 */
export function liftCommunityTakedown(config: Config, text: string): Promise<void> {
  return runCommandAndExplainPdsErrors(config, async (context) => {
    const reference = parseCommunityArgument(text)
    const stored = await context.store.findCommunity(reference)
    // A takedown can remain in our database after its community is gone. That happens when another
    // server hosts the community and deletes its profile. So if the community is not found, treat
    // the command's argument as its DID, which lets the operator still lift the takedown.
    const did = stored?.did ?? reference.value
    const wasDown = isDid(did) && (await moderation.liftTakedown(context.database, did))
    if (!stored && !wasDown) throw createNoSuchCommunityError()
    const shown = stored && reference.by !== 'did' ? stored.handle : did
    print(`${wasDown ? 'Restored' : 'Not taken down'}: ${shown}`)
    if (!stored?.onPds || stored.remote) return
    print(
      config.pds?.adminPassword
        ? RESTORE_MESSAGES[await new PdsAdmin(context).applyOrLiftOwnTakedownOnPds(did, false)]
        : 'The PDS was not asked. If the takedown reached it, set PDS_URL and PDS_ADMIN_PASSWORD and run this again.',
    )
  })
}

/**
 * Runs `community adopt`, which lets this server manage a community's PDS account again. A
 * community that the database lacks is imported from the PDS. Importing needs the PDS's admin
 * password. For a community that the database has, the stored profile is compared with the profile
 * on the PDS, and the newer replaces the older. In both cases, if the admin password is configured,
 * the community's account gets a new password.
 */
export function adoptCommunityOrResetLoginAndSync(config: Config, text: string): Promise<void> {
  return runCommandAndExplainPdsErrors(config, async (context) => {
    const reference = parseCommunityArgument(text)
    const admin = new PdsAdmin(context)
    const stored = await context.store.findCommunity(reference)
    if (!stored || stored.remote) {
      const { handle, createdBy } = await admin.importCommunityFromPds(reference)
      return print(`Adopted: ${handle}, created by ${createdBy}`)
    }
    const resetsPassword = admin.settings.adminPassword !== undefined || !stored.onPds
    if (resetsPassword) await admin.resetPassword(stored)
    const isSynchronized = await new Editor(context).syncProfileWithPds(stored.did)
    const { handle, createdBy } = await findCommunityOrThrow(context, stored.did)
    const action = resetsPassword
      ? 'Gave a new password to, and synchronized with the PDS'
      : 'Compared with the PDS'
    print(`${action}: ${handle}, created by ${createdBy}`)
    if (!isSynchronized) print(LEFT_ON_PDS)
  })
}

/**
 * Hands a community over to a new owner, whose DID is the `to` parameter. It does so by recording
 * that DID as the community's creator.
 */
export function transferCommunity(config: Config, reference: string, to: string): Promise<void> {
  const creator = parseDidArgument(to)
  return runCommandAndExplainPdsErrors(config, async (context) => {
    const { did, handle } = await findLocalCommunityOrThrow(context, reference)
    const isPublished = await new Editor(context).transferCommunityOwnership(did, creator)
    print(`Transferred: ${handle} to ${creator}`)
    if (!isPublished) print(LEFT_ON_PDS)
  })
}

/**
 * Deletes a community from the database, and its profile record from the PDS. If the record could
 * not be deleted from the PDS, running the command again retries that step.
 */
export function deleteCommunity(
  config: Config,
  text: string,
  options: { yes?: boolean },
): Promise<void> {
  async function confirmAndDeleteCommunity(context: Context): Promise<void> {
    const deleted = await moderation.findDeletedCommunity(
      context.database,
      parseCommunityArgument(text),
    )
    const { did, handle } = deleted ?? (await findLocalCommunityOrThrow(context, text))
    if (!deleted) {
      await requireConfirmationIfInteractive(
        `Delete ${handle}, with its images and subscriptions, for good?`,
        options,
      )
    }
    const editor = new Editor(context)
    const removeCommunity = () => editor.deleteCommunityAsOperator(did)
    const isGoneFromPds =
      (await removeCommunity()) ||
      (await liftTakedownTemporarilyToWrite(context, did, removeCommunity))
    await runSubscriptionBackfillsAndPurges(context.database)
    print(`${deleted ? 'Already deleted' : 'Deleted'}: ${handle}`)
    if (!isGoneFromPds) print(LEFT_ON_PDS)
  }
  return runCommandAndExplainPdsErrors(config, confirmAndDeleteCommunity, { patient: true })
}

/**
 * Lifts this server's takedown of a PDS account, runs the `write` callback, and applies the
 * takedown again. This is needed because a PDS refuses writes to an account that is taken down.
 * Returns false without running the callback if this server did not take the account down, or if
 * the PDS's admin password is not configured.
 */
async function liftTakedownTemporarilyToWrite(
  context: Context,
  did: string,
  write: () => Promise<boolean>,
) {
  if (!context.config.pds?.adminPassword) return false
  const admin = new PdsAdmin(context)
  if ((await admin.applyOrLiftOwnTakedownOnPds(did, false)) !== 'our takedown') return false
  try {
    return await write()
  } finally {
    await admin.applyOrLiftOwnTakedownOnPds(did, true)
  }
}

/**
 * Runs the `job` callback with the server's database open. If a call to the PDS fails, the error is
 * replaced by one that tells the operator what to do.
 */
async function runCommandAndExplainPdsErrors(
  config: Config,
  job: (context: Context) => Promise<void>,
  options?: OpenOptions,
): Promise<void> {
  try {
    await withCommandContext(config, job, options)
  } catch (error) {
    if (error instanceof ProfileDeleted) {
      throw new OperatorError(
        'its profile was deleted on the PDS; delete it here too with: coves-appview community delete',
      )
    }
    if (!(error instanceof PdsError)) throw error
    throw new OperatorError(
      `the PDS was not updated (${describeRootCause(error)}); when that is fixed, run this again to finish`,
    )
  }
}

function parseCommunityArgument(text: string): Reference {
  const reference = tryParseCommunityIdentifier(text)
  if (reference) return reference
  throw new OperatorError('give a community by its DID, handle, name or name@domain')
}

async function findCommunityOrThrow({ store }: Context, text: string): Promise<Community> {
  const community = await store.findCommunity(parseCommunityArgument(text))
  if (!community) throw createNoSuchCommunityError()
  return community
}

/**
 * Finds a community by its DID, handle or name. Throws if there is none, or if another server hosts
 * it.
 */
async function findLocalCommunityOrThrow(context: Context, text: string): Promise<Community> {
  const community = await findCommunityOrThrow(context, text)
  if (!community.remote) return community
  throw new OperatorError(
    `${community.handle} is hosted elsewhere; hide it with: coves-appview community takedown`,
  )
}

function createNoSuchCommunityError(): OperatorError {
  return new OperatorError('there is no such community; see: coves-appview community list')
}
