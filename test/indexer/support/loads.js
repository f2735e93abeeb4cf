// The three ways in which one account or host could once slow the index for everyone.
import { computeRecordCid } from '#src/communities/cid.js'
import { subscription } from './repo.js'
import { newPath, profile, SELF } from './world.js'

/** Puts a record on the account's PDS with no commit, which is far quicker than building a tree. */
export function plant(repo, path, value) {
  repo.records.set(path, { cid: computeRecordCid(value), value })
}

/** An account, and its commits that each point the same 200 subscriptions at other communities. */
export async function createHeavyAccount(world, communities, commitCount) {
  const account = world.account()
  const paths = Array.from({ length: 200 }, newPath)
  const commits = []
  for (let round = 0; round < commitCount; round++) {
    const writes = paths.map((path, index) => {
      const { did } = communities[(index + round) % communities.length]
      return [path, subscription(did, { contentVisibility: 1 + (round % 5) })]
    })
    commits.push(await account.commit(Object.fromEntries(writes)))
  }
  return { account, commits }
}

/** A PDS that answers each call only after `wait()`, with this many unseen communities on it. */
export async function createSlowHost(world, count, wait) {
  const pds = await world.anotherPds()
  pds.override = async (request, response) => {
    await wait()
    return pds.routes.get(request.path)(request, response)
  }
  const accounts = Array.from({ length: count }, (_, index) => {
    const name = `slow${pds.port}-${index}`
    const account = world.account(`c-${name}.other.test`)
    account.user.pds = pds
    plant(account, SELF, profile(name))
    return account
  })
  return { pds, accounts }
}

/** Ten accounts that no stream reports on. Each has many subscriptions, and one names the next. */
export async function createChain(world, recordsEach) {
  const pds = await world.anotherPds()
  const accounts = Array.from({ length: 10 }, () => world.account())
  for (const [index, account] of accounts.entries()) {
    account.user.pds = pds
    const record = subscription(accounts[(index + 1) % accounts.length].did)
    const entry = { cid: computeRecordCid(record), value: record }
    for (let n = 0; n < recordsEach; n++) account.records.set(newPath(), entry)
  }
  return { pds, accounts }
}

/** The writes of one commit that subscribes to each of these accounts. */
export const subscribeToAll = (accounts) =>
  Object.fromEntries(accounts.map(({ did }) => [newPath(), subscription(did)]))

/** Whether the stored subscription records of the account are exactly those on its PDS. */
export async function hasExactRecords(world, { did, records }) {
  const rows = await world.sql(`select cid from subscription_records where subscriber = '${did}'`)
  const toText = (entries) => String(entries.map(({ cid }) => cid).sort())
  return toText(rows) === toText([...records.values()])
}
