// The operator's `community` command: list, takedown, restore, adopt, transfer and delete.
import { isDid } from '@atproto/did'
import { type Reference, readReference } from '../communities/names.js'
import { PdsAdmin, type TakedownState } from '../communities/pds/admin.js'
import { PdsError, ProfileDeleted } from '../communities/pds/errors.js'
import { Editor } from '../communities/profile/editor.js'
import * as moderation from '../communities/profile/moderation.js'
import { sweepCommunities } from '../communities/profile/removal.js'
import type { Community } from '../communities/store.js'
import type { Config } from '../config.js'
import type { OpenOptions } from '../database/database.js'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import { type Context, confirm, print, printNote, readDid, withContext } from './command.js'

const LEFT_ON_PDS = 'Its account on the PDS is closed, so the record there stays as it was.'

/** What to say after a takedown, by the state in which the account was found on the PDS. */
const TAKEDOWN_MESSAGES: Record<TakedownState, string> = {
  open: 'Its account on the PDS is now taken down too.',
  'our takedown': 'Its account on the PDS is taken down too.',
  'other takedown': "The PDS's administrator has already taken its account down.",
  deleted: 'Its account on the PDS is deleted.',
}

/** What to say after a restore, by the state in which the account was found on the PDS. */
const RESTORE_MESSAGES: Record<TakedownState, string> = {
  open: 'Its account on the PDS was not taken down.',
  'our takedown': 'Its account on the PDS is restored too.',
  'other takedown': "The PDS's administrator has taken its account down, and that stays.",
  deleted: 'Its account on the PDS is deleted.',
}

/** Prints a line for each community, or for each of one creator's. */
export function list(config: Config, creator: string | undefined): Promise<void> {
  const did = creator === undefined ? undefined : readDid(creator)
  return withContext(config, async ({ database }) => {
    let isEmpty = true
    for await (const entry of moderation.listCommunities(database, did)) {
      isEmpty = false
      printCommunity(entry)
    }
    if (isEmpty) printNote('There is no such community.')
  })
}

/** Prints a community's DID, handle, state, origin, subscriber count and creator on one line. */
export function printCommunity(entry: moderation.CommunityEntry): void {
  const { did, handle, visibility, hidden, remote, subscriberCount, createdBy } = entry
  const state = (hidden ?? visibility).padEnd(9)
  print([did, handle, state, remote ? 'remote' : 'local ', subscriberCount, createdBy].join('  '))
}

/** Takes a community down here and then on the PDS, so that it is hidden here even if the PDS fails. */
export function takeDown(config: Config, reference: string): Promise<void> {
  return runJob(config, async (context) => {
    const { did, handle, onPds, remote } = await findCommunity(context, reference)
    const isNew = await moderation.takeDown(context.database, did)
    print(`${isNew ? 'Taken down' : 'Already taken down'}: ${handle}`)
    if (remote || !onPds) return
    print(
      config.pds?.adminPassword
        ? TAKEDOWN_MESSAGES[await new PdsAdmin(context).setTakedown(did, true)]
        : 'Its record and images are still public on the PDS. To hide them, set PDS_URL and PDS_ADMIN_PASSWORD and run this again.',
    )
  })
}

/** Lifts a community's takedown, here and on the PDS. */
export function restore(config: Config, text: string): Promise<void> {
  return runJob(config, async (context) => {
    const reference = parseArgument(text)
    const stored = await context.store.find(reference)
    // A remote community's takedown stays after its profile has gone, and is then lifted by its DID.
    const did = stored?.did ?? reference.value
    const wasDown = isDid(did) && (await moderation.liftTakedown(context.database, did))
    if (!stored && !wasDown) throw createNotFoundError()
    const shown = stored && reference.by !== 'did' ? stored.handle : did
    print(`${wasDown ? 'Restored' : 'Not taken down'}: ${shown}`)
    if (!stored?.onPds || stored.remote) return
    print(
      config.pds?.adminPassword
        ? RESTORE_MESSAGES[await new PdsAdmin(context).setTakedown(did, false)]
        : 'The PDS was not asked. If the takedown reached it, set PDS_URL and PDS_ADMIN_PASSWORD and run this again.',
    )
  })
}

/**
 * Makes the database agree with a community on the PDS. With the admin password it also gives the
 * account a new password, and can store a community that the database lacks.
 */
export function adopt(config: Config, text: string): Promise<void> {
  return runJob(config, async (context) => {
    const reference = parseArgument(text)
    const admin = new PdsAdmin(context)
    const stored = await context.store.find(reference)
    if (!stored || stored.remote) {
      const { handle, createdBy } = await admin.adoptCommunityFromPds(reference)
      return print(`Adopted: ${handle}, created by ${createdBy}`)
    }
    const resetsPassword = admin.settings.adminPassword !== undefined || !stored.onPds
    if (resetsPassword) await admin.resetPassword(stored)
    const isSynchronized = await new Editor(context).synchronizeWithPds(stored.did)
    const { handle, createdBy } = await findCommunity(context, stored.did)
    const action = resetsPassword ? 'Gave a new password to' : 'Compared with the PDS'
    print(`${action}: ${handle}, created by ${createdBy}`)
    if (!isSynchronized) print(LEFT_ON_PDS)
  })
}

/** Makes someone else a community's creator. */
export function transfer(config: Config, reference: string, to: string): Promise<void> {
  const creator = readDid(to)
  return runJob(config, async (context) => {
    const { did, handle } = await findLocalCommunity(context, reference)
    const isPublished = await new Editor(context).transfer(did, creator)
    print(`Transferred: ${handle} to ${creator}`)
    if (!isPublished) print(LEFT_ON_PDS)
  })
}

/** Deletes a community. Run again, it deletes a record that was left on the PDS the first time. */
export function remove(config: Config, text: string, options: { yes?: boolean }): Promise<void> {
  async function job(context: Context): Promise<void> {
    const deleted = await moderation.findDeletedCommunity(context.database, parseArgument(text))
    const { did, handle } = deleted ?? (await findLocalCommunity(context, text))
    if (!deleted) {
      await confirm(`Delete ${handle}, with its images and subscriptions, for good?`, options)
    }
    const editor = new Editor(context)
    const removeCommunity = () => editor.deleteAsOperator(did)
    const isGoneFromPds =
      (await removeCommunity()) || (await writeDespiteTakedown(context, did, removeCommunity))
    await sweepCommunities(context.database)
    print(`${deleted ? 'Already deleted' : 'Deleted'}: ${handle}`)
    if (!isGoneFromPds) print(LEFT_ON_PDS)
  }
  return runJob(config, job, { patient: true })
}

/**
 * Lifts our takedown of an account while `write` runs, because a PDS refuses writes to an account
 * that is taken down. Returns false, and writes nothing, if the account has no takedown of ours.
 */
async function writeDespiteTakedown(context: Context, did: string, write: () => Promise<boolean>) {
  if (!context.config.pds?.adminPassword) return false
  const admin = new PdsAdmin(context)
  if ((await admin.setTakedown(did, false)) !== 'our takedown') return false
  try {
    return await write()
  } finally {
    await admin.setTakedown(did, true)
  }
}

/** Runs a command's job, and turns a failure at the PDS into a message for the operator. */
async function runJob(
  config: Config,
  job: (context: Context) => Promise<void>,
  options?: OpenOptions,
): Promise<void> {
  try {
    await withContext(config, job, options)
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

function parseArgument(text: string): Reference {
  const reference = readReference(text)
  if (reference) return reference
  throw new OperatorError('give a community by its DID, handle, name or name@domain')
}

async function findCommunity({ store }: Context, text: string): Promise<Community> {
  const community = await store.find(parseArgument(text))
  if (!community) throw createNotFoundError()
  return community
}

/** Finds a community, and throws if another server hosts it. */
async function findLocalCommunity(context: Context, text: string): Promise<Community> {
  const community = await findCommunity(context, text)
  if (!community.remote) return community
  throw new OperatorError(
    `${community.handle} is hosted elsewhere; hide it with: coves-appview community takedown`,
  )
}

function createNotFoundError(): OperatorError {
  return new OperatorError('there is no such community; see: coves-appview community list')
}
