import { isDid } from '@atproto/did'
import { createEditor } from '../communities/index.js'
import { type Reference, readReference } from '../communities/names.js'
import * as admin from '../communities/pds/admin.js'
import { PdsError } from '../communities/pds/client.js'
import * as moderation from '../communities/profile/moderation.js'
import { sweepCommunities } from '../communities/profile/removal.js'
import { type Community, CommunityStore } from '../communities/store.js'
import type { Config } from '../config.js'
import { OperatorError, rootCause } from '../lib/errors.js'
import { type Context, confirm, print, readDid, withContext } from './command.js'

const LEFT_ON_PDS = 'Its account on the PDS is closed, so the record there stays as it was.'

/** What to say after a takedown, by what was found on the PDS. */
const TAKEDOWN_ON_PDS = {
  open: 'Its account on the PDS is now taken down too.',
  'our takedown': 'Its account on the PDS is taken down too.',
  'other takedown': "The PDS's administrator has already taken its account down.",
  deleted: 'Its account on the PDS is deleted.',
}

const RESTORE_ON_PDS = {
  open: 'Its account on the PDS was not taken down.',
  'our takedown': 'Its account on the PDS is restored too.',
  'other takedown': "The PDS's administrator has taken its account down, and that stays.",
  deleted: 'Its account on the PDS is deleted.',
}

export function list(config: Config, creator: string | undefined): Promise<void> {
  const did = creator === undefined ? undefined : readDid(creator)
  return withContext(config, async ({ database }) => {
    let isEmpty = true
    for await (const entry of moderation.allCommunities(database, did)) {
      isEmpty = false
      show(entry)
    }
    if (isEmpty) console.error('There is no such community.')
  })
}

export function show(entry: moderation.Entry): void {
  const { did, handle, visibility, hidden, remote, subscriberCount, createdBy } = entry
  const state = (hidden ?? visibility).padEnd(9)
  print([did, handle, state, remote ? 'remote' : 'local ', subscriberCount, createdBy].join('  '))
}

/** The database comes first, so that the community is hidden here even if the PDS is down. */
export function takeDown(config: Config, text: string): Promise<void> {
  return run(config, async (context) => {
    const { did, handle, onPds, remote } = await find(context, text)
    const isNew = await moderation.takeDown(context.database, did)
    print(`${isNew ? 'Taken down' : 'Already taken down'}: ${handle}`)
    if (remote || !onPds) return
    print(
      config.pds?.adminPassword
        ? TAKEDOWN_ON_PDS[await admin.setTakedown(context, did, true)]
        : 'Its record and images are still public on the PDS. To hide them, set PDS_URL and PDS_ADMIN_PASSWORD and run this again.',
    )
  })
}

export function restore(config: Config, text: string): Promise<void> {
  return run(config, async (context) => {
    const { database } = context
    const reference = parse(text)
    const stored = await storeOf(context).find(reference)
    // A remote community's takedown outlives its profile.
    const did = stored?.did ?? reference.value
    const wasDown = isDid(did) && (await moderation.restore(database, did))
    if (!stored && !wasDown) throw noSuchCommunity()
    const shown = stored && reference.by !== 'did' ? stored.handle : did
    print(`${wasDown ? 'Restored' : 'Not taken down'}: ${shown}`)
    if (!stored?.onPds || stored.remote) return
    print(
      config.pds?.adminPassword
        ? RESTORE_ON_PDS[await admin.setTakedown(context, did, false)]
        : 'The PDS was not asked. If the takedown reached it, set PDS_URL and PDS_ADMIN_PASSWORD and run this again.',
    )
  })
}

export function adopt(config: Config, text: string): Promise<void> {
  return run(config, async (context) => {
    const { handle, createdBy, isNew } = await admin.adopt(context, parse(text))
    print(`${isNew ? 'Adopted' : 'Gave a new password to'}: ${handle}, created by ${createdBy}`)
  })
}

export function transfer(config: Config, text: string, to: string): Promise<void> {
  const creator = readDid(to)
  return run(config, async (context) => {
    const { did, handle } = local(await find(context, text))
    const isWhole = await createEditor(config, context).transfer(did, creator)
    print(`Transferred: ${handle} to ${creator}`)
    if (!isWhole) print(LEFT_ON_PDS)
  })
}

export function remove(config: Config, text: string, options: { yes?: boolean }): Promise<void> {
  async function job(context: Context): Promise<void> {
    // Run again, it finishes on the PDS what a crash or a closed account left undone.
    const deleted = await moderation.findDeleted(context.database, parse(text))
    const { did, handle } = deleted ?? local(await find(context, text))
    if (!deleted) {
      await confirm(`Delete ${handle}, with its images and subscriptions, for good?`, options)
    }
    const editor = createEditor(config, context)
    const isWhole =
      (await editor.remove(did)) || (await withoutTakedown(context, did, () => editor.remove(did)))
    await sweepCommunities(context.database)
    print(`${deleted ? 'Already deleted' : 'Deleted'}: ${handle}`)
    if (!isWhole) print(LEFT_ON_PDS)
  }
  return run(config, job, { patient: true })
}

/** A PDS lets nobody write to an account that is taken down. False if our takedown is not why. */
async function withoutTakedown(context: Context, did: string, write: () => Promise<boolean>) {
  if (!context.config.pds?.adminPassword) return false
  if ((await admin.setTakedown(context, did, false)) !== 'our takedown') return false
  try {
    return await write()
  } finally {
    await admin.setTakedown(context, did, true)
  }
}

const run: typeof withContext = (config, job, options) =>
  withContext(config, job, options).catch((error) => {
    if (!(error instanceof PdsError)) throw error
    throw new OperatorError(
      `the PDS was not updated (${rootCause(error)}); when that is mended, run this again to finish`,
    )
  })

function parse(text: string): Reference {
  const reference = readReference(text)
  if (reference) return reference
  throw new OperatorError('give a community by its DID, handle, name or name@domain')
}

function storeOf({ config, database }: Context): CommunityStore {
  return new CommunityStore(database, config.instanceDomain)
}

async function find(context: Context, text: string): Promise<Community> {
  const community = await storeOf(context).find(parse(text))
  if (!community) throw noSuchCommunity()
  return community
}

function noSuchCommunity(): OperatorError {
  return new OperatorError('there is no such community; see: coves-appview community list')
}

function local(community: Community): Community {
  if (!community.remote) return community
  throw new OperatorError(
    `${community.handle} is hosted elsewhere; hide it with: coves-appview community takedown`,
  )
}
