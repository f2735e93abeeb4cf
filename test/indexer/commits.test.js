import { encode } from '@atcute/cbor'
import { TID } from '@atproto/common-web'
import { Key } from '../helpers/keys.js'
import { eventually } from '../helpers/loopback.js'
import t from '../helpers/tap.js'
import { subscription } from './support/repo.js'
import { following, newPath } from './support/world.js'

const world = await following(t)
const club = await world.community('club')
const other = await world.community('other')
const record = subscription(club.did)

const without = (commit, cid) => {
  commit.blocks.delete(cid)
  return commit
}
const treeNodeOf = ({ blocks }) => [...blocks.keys()][1]

/** Each takes a repository and a path, and changes one thing about a commit that would pass. */
const FORGERIES = {
  'another key': (repo, path) => repo.commit({ [path]: record }, { key: new Key('ES256K') }),
  "another account's commit": (repo, path) =>
    repo.commit({ [path]: record }, { signed: { did: other.did } }),
  'a later rev in the frame': async (repo, path) => ({
    ...(await repo.commit({ [path]: record })),
    rev: TID.nextStr(),
  }),
  'an altered record': async (repo, path) => {
    const commit = await repo.commit({ [path]: subscription(other.did) })
    commit.blocks.set(commit.ops[0].cid.$link, encode(record))
    return commit
  },
  'an altered tree': async (repo, path) => {
    const commit = await repo.commit({ [path]: subscription(other.did) })
    const altered = await repo.commit({ [path]: record })
    commit.blocks.set(treeNodeOf(commit), altered.blocks.get(treeNodeOf(altered)))
    commit.blocks.set(altered.ops[0].cid.$link, encode(record))
    return { ...commit, ops: altered.ops }
  },
  'no record': async (repo, path) => {
    const commit = await repo.commit({ [path]: record })
    return without(commit, commit.ops[0].cid.$link)
  },
  'no tree': async (repo, path) => {
    const commit = await repo.commit({ [path]: record })
    return without(commit, treeNodeOf(commit))
  },
}

t.test('a forged commit changes nothing', async (t) => {
  for (const [name, forge] of Object.entries(FORGERIES)) {
    const before = await world.skipped('unverified')
    await world.source.emit(await forge(world.account(), newPath()))
    await world.caughtUp()
    t.strictSame(
      [await world.count(club), await world.skipped('unverified')],
      [0, before + 1],
      name,
    )
  }
  await world.write(world.account(), { [newPath()]: record })
  await world.expectCount(t, club, 1, 'the unchanged commit passes')
  await world.sql('delete from rereads')
})

t.test('a delete must be proven too', async (t) => {
  const [target, alice] = [await world.community('deletes'), world.account()]
  const path = await world.subscribe(alice, target)
  const ops = [{ action: 'delete', path, cid: null }]
  const stillThere = await alice.commit({ [path]: alice.records.get(path).value })
  await world.source.emit({ ...stillThere, ops })
  const unproven = await alice.commit({ [path]: alice.records.get(path).value })
  await world.source.emit({ ...without(unproven, treeNodeOf(unproven)), ops })
  await world.caughtUp()
  t.equal(await world.count(target), 1)
  await world.write(alice, { [path]: null })
  await world.expectCount(t, target, 0)
})

t.test('a key may be of either kind, and change with no event', async (t) => {
  const [target, alice] = [await world.community('keys'), world.account()]
  const path = await world.subscribe(alice, target)
  await world.expectCount(t, target, 1)
  alice.user.key = new Key('ES256')
  await world.write(alice, { [path]: null })
  await world.expectCount(t, target, 0, 'at once', 5000)
})

t.test('a commit that is older than its key is made good from the PDS', async (t) => {
  const [target, alice] = [await world.community('late'), world.account()]
  const commit = await alice.commit({ [newPath()]: subscription(target.did) })
  alice.user.key = new Key('ES256K')
  await world.source.emit(commit)
  await world.caughtUp()
  t.equal(await world.count(target), 0)
  await world.sql('update rereads set due_at = 0')
  await world.expectCount(t, target, 1)
})

t.test('a record that is not CBOR, or a frame over the limit, is skipped', async (t) => {
  const [target, alice] = [await world.community('bytes'), world.account()]
  const padding = 'x'.repeat(5_000_000)
  await world.write(alice, { [newPath()]: subscription(target.did, { padding }) })
  const bottomless = Buffer.concat([Buffer.alloc(100_000, 0x81), Buffer.of(0)])
  await world.write(alice, { [newPath()]: Buffer.of(0xff), [newPath()]: bottomless })
  await world.caughtUp()
  t.strictSame([await world.skipped('malformed'), await world.skipped('invalid_record')], [1, 2])
  t.equal(await world.count(target), 0)
})

t.test("others' commits only move the cursor", async (t) => {
  const stranger = world.account()
  await world.write(stranger, { 'app.bsky.feed.like/a': { text: 'hello' } })
  await world.write(stranger, { 'social.coves.community.post/a': { text: 'hello' } })
  await world.write(stranger, { 'app.bsky.feed.like/b': { text: 'hello' } })
  await eventually(async () => (await world.cursor()) === world.source.seq)
  t.strictSame(await world.tablesWith(stranger), [])
  t.equal(world.network.plc.count(`/${stranger.did}`), 0)
})
