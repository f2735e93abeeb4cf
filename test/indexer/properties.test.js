import assert from 'node:assert'
import fc from 'fast-check'
import { sized } from '../helpers/size.js'
import t from '../helpers/tap.js'
import { subscription } from './support/repo.js'
import { SOURCES } from './support/sources.js'
import { following, newPath, profile, SELF } from './support/world.js'

const [USERS, CLUBS, KEYS] = [3, 2, 3]
const index = (length) => fc.nat(length - 1)

/** What one user does, in order: write or delete a record, or become inactive or active. */
const history = fc.array(
  fc.oneof(
    {
      weight: 4,
      arbitrary: fc.record({ key: index(KEYS), club: fc.option(index(CLUBS), { freq: 3 }) }),
    },
    fc.record({ status: fc.constantFrom('takendown', undefined) }),
  ),
  { maxLength: 8, size: 'max' },
)
const scenario = fc.record({
  histories: fc.array(history, { minLength: USERS, maxLength: USERS }),
  /** The clubs that one more user subscribes to through the server. That user writes records too. */
  held: fc.subarray([0, 1]),
  written: fc.subarray([0, 1]),
  /** At each step: whose turn it is, and which earlier frame is sent again. */
  turns: fc.infiniteStream(fc.tuple(fc.nat(), fc.option(fc.nat(), { freq: 2 }))),
})

let run = 0

async function play(world, { histories, held, written, turns }) {
  const { source, server } = world
  const names = Array.from({ length: CLUBS }, (_, n) => `club-${run}-${n}`)
  run++
  const clubs = names.map((name) => world.account(`c-${name}.other.test`))
  const [local, ...users] = Array.from({ length: USERS + 1 }, () => world.account())
  const paths = Array.from({ length: KEYS }, newPath)

  const act = (user, { key, club, status }) => {
    if (key === undefined) return world.setStatus(user, status)
    if (club === null && !user.records.has(paths[key])) return []
    return world.write(user, { [paths[key]]: club === null ? null : subscription(clubs[club].did) })
  }
  const hold = async (club) => {
    if (await world.view(club)) await server.ok('subscribe', local.user, { community: club.did })
    else lines.push([() => hold(club)])
    return []
  }
  const lines = [
    ...clubs.map((club, n) => [() => world.write(club, { [SELF]: profile(names[n]) })]),
    ...users.map((user, n) => [
      // An event about an account that has not been met is dropped, so each begins with a record.
      ...[{ key: 0, club: 0 }, ...histories[n]].map((step) => () => act(user, step)),
    ]),
    written.map((club) => () => act(local, { key: club, club })),
    held.map((club) => () => hold(clubs[club])),
  ]
  const sent = []
  for (const [turn, repeat] of turns) {
    const waiting = lines.filter((line) => line.length > 0)
    if (waiting.length === 0) break
    sent.push(...(await waiting[turn % waiting.length].shift()()))
    if (repeat !== null && sent.length > 0) source.send(sent[repeat % sent.length])
  }
  // A repeat takes the cursor back, so the last frame must be a new one.
  await world.write(local, { [newPath()]: subscription('nobody') })
  await world.caughtUp()

  const expected = clubs.map((club, n) => {
    const rows = [local, ...users].flatMap((user) => {
      const own = [...user.records].filter(([, { value }]) => value.subject === club.did)
      const [path, { cid } = {}] = own.sort(([a], [b]) => (a < b ? -1 : 1))[0] ?? []
      if (path) return [[user.did, path.split('/')[1], cid].join()]
      return user === local && held.includes(n) ? [`${user.did},held`] : []
    })
    const isCounted = (row) => !world.network.pds.inactive.has(row.split(',')[0])
    return { rows: rows.sort(), count: rows.filter(isCounted).length }
  })
  const actual = []
  for (const club of clubs) {
    const stored = await world.sql(`select subscriber, rkey, subscriptions.cid, publication
      from subscriptions join communities on id = community_id where did = '${club.did}' and active = 1`)
    const rows = stored.map(({ subscriber, rkey, cid, publication }) =>
      publication === 'done' ? [subscriber, rkey, cid].join() : `${subscriber},held`,
    )
    actual.push({ rows: rows.sort(), count: await world.count(club) })
  }
  assert.deepStrictEqual(actual, expected)
}

for (const Source of SOURCES) {
  t.test(`${Source.name}: any order and repetition ends in the same rows and counts`, async (t) => {
    const world = await following(t, Source)
    const property = fc.asyncProperty(scenario, (each) => play(world, each))
    const { SEED = 20261221, RUNS = sized(5, 15) } = process.env
    await t.resolves(
      fc.assert(property, { seed: Number(SEED), numRuns: Number(RUNS), endOnFailure: true }),
    )
  })
}
