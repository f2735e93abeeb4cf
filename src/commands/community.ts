import { isDid } from '@atproto/did'
import type { Editor } from '../communities/editor.js'
import { createEditor } from '../communities/index.js'
import * as moderation from '../communities/moderation.js'
import { type Reference, readReference } from '../communities/names.js'
import { PdsError } from '../communities/pds/errors.js'
import { CommunityStore, type CommunitySummary } from '../communities/store.js'
import type { Config } from '../config.js'
import type { Database } from '../database/database.js'
import { OperatorError, rootCause } from '../errors.js'
import { GuardedFetcher } from '../net/guarded-fetch.js'
import { withDatabase } from './database.js'
import { confirm, print, readDid } from './terminal.js'

const LEFT_ON_PDS = 'Its account on the PDS is closed, so the record there stays as it was.'

export function list(config: Config, creator: string | undefined): Promise<void> {
  const did = creator === undefined ? undefined : readDid(creator)
  return withDatabase(config, async (database) => {
    let isEmpty = true
    for await (const entry of moderation.allCommunities(database, did)) {
      isEmpty = false
      show(entry)
    }
    if (isEmpty) console.error('There is no such community.')
  })
}

export function show({
  did,
  handle,
  visibility,
  hidden,
  remote,
  subscriberCount,
  createdBy,
}: moderation.Entry): void {
  const state = (hidden ?? visibility).padEnd(9)
  print([did, handle, state, remote ? 'remote' : 'local ', subscriberCount, createdBy].join('  '))
}

export function takeDown(config: Config, text: string): Promise<void> {
  return withDatabase(config, async (database) => {
    const { did, handle } = await find(database, text)
    const isNew = await moderation.takeDown(database, did)
    print(`${isNew ? 'Taken down' : 'Already taken down'}: ${handle}`)
  })
}

export function restore(config: Config, text: string): Promise<void> {
  return withDatabase(config, async (database) => {
    // A remote community's takedown outlives its profile.
    const { value } = parse(text)
    if (isDid(value) && (await moderation.restore(database, value)))
      return print(`Restored: ${value}`)
    const { did, handle } = await find(database, text)
    const wasDown = await moderation.restore(database, did)
    print(`${wasDown ? 'Restored' : 'Not taken down'}: ${handle}`)
  })
}

export function transfer(config: Config, text: string, to: string): Promise<void> {
  const creator = readDid(to)
  return withDatabase(config, async (database) => {
    const { did, handle } = local(await find(database, text))
    const isWhole = await withEditor(config, database, (editor) => editor.transfer(did, creator))
    print(`Transferred: ${handle} to ${creator}`)
    if (!isWhole) print(LEFT_ON_PDS)
  })
}

export function remove(config: Config, text: string, options: { yes?: boolean }): Promise<void> {
  async function job(database: Database): Promise<void> {
    // Run again, it finishes on the PDS what a crash or a closed account left undone.
    const deleted = await moderation.findDeleted(database, parse(text))
    const { did, handle } = deleted ?? local(await find(database, text))
    if (!deleted)
      await confirm(`Delete ${handle}, with its images and subscriptions, for good?`, options)
    const isWhole = await withEditor(config, database, (editor) => editor.remove(did))
    print(`${deleted ? 'Already deleted' : 'Deleted'}: ${handle}`)
    if (!isWhole) print(LEFT_ON_PDS)
  }
  return withDatabase(config, job, { patient: true })
}

function parse(text: string): Reference {
  const reference = readReference(text)
  if (!reference)
    throw new OperatorError('give a community by its DID, handle, name or name@domain')
  return reference
}

async function find(database: Database, text: string): Promise<CommunitySummary> {
  const community = await new CommunityStore(database).summary(parse(text))
  if (!community)
    throw new OperatorError('there is no such community; see: coves-appview community list')
  return community
}

function local(community: CommunitySummary): CommunitySummary {
  if (!community.remote) return community
  throw new OperatorError(
    `${community.handle} is hosted elsewhere; hide it with: coves-appview community takedown`,
  )
}

async function withEditor<T>(
  config: Config,
  database: Database,
  job: (editor: Editor) => Promise<T>,
): Promise<T> {
  const fetcher = new GuardedFetcher({
    operatorUrls: config.pds ? [config.pds.url] : [],
    allowPrivateNetwork: false,
  })
  try {
    return await job(createEditor(config, { database, fetch: fetcher.fetch }))
  } catch (error) {
    if (!(error instanceof PdsError)) throw error
    throw new OperatorError(
      `the PDS was not updated (${rootCause(error)}); run this again to finish`,
    )
  } finally {
    fetcher.close()
  }
}
