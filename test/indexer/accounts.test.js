import { GET_SESSION } from '../helpers/client.js'
import { Key } from '../helpers/keys.js'
import { eventually, hang, status } from '../helpers/loopback.js'
import { Pds } from '../helpers/network.js'
import t from '../helpers/tap.js'
import { subscription } from './support/repo.js'
import { SOURCES } from './support/sources.js'
import { following, newPath, World } from './support/world.js'

const REPO_STATUS = '/xrpc/com.atproto.sync.getRepoStatus'

const becomes = (server, caller, outcome) =>
  eventually(async () => (await server.outcome(GET_SESSION, caller)) === outcome)

for (const Source of SOURCES) {
  t.test(Source.name, async (t) => {
    const world = await following(t, Source)
    const { server, source } = world
    const replica = (await world.serve()).server

    t.test(
      'an inactive account is refused everywhere and not counted, until it is back',
      async (t) => {
        const { club, account, token } = await world.member('takedown')
        await replica.ok(GET_SESSION, token)
        const [takedown] = await world.setStatus(account, 'takendown')
        for (const each of [server, replica]) await becomes(each, token, 'account_inactive')
        t.equal(await world.count(club), 0)
        await world.setStatus(account)
        for (const each of [server, replica]) await becomes(each, token, 'ok')

        source.send(takedown)
        await world.setStatus(club, 'a-new-status')
        await world.expectCount(t, club, undefined, 'an inactive community is hidden')
        await world.setStatus(club)
        await world.expectCount(t, club, 1, 'and the repeated takedown was ignored')
      },
    )

    t.test('another replica refuses a cached token within a second', async (t) => {
      const { account, token } = await world.member('prompt')
      const delays = []
      for (let i = 0; i < 3; i++) {
        await becomes(replica, token, 'ok')
        const sentAt = performance.now()
        await world.setStatus(account, 'deactivated')
        await becomes(replica, token, 'account_inactive')
        delays.push(Math.round(performance.now() - sentAt))
        await world.setStatus(account)
      }
      // One in three may meet a busy machine.
      t.ok(delays.filter((ms) => ms < 1000).length >= 2, `${delays} ms`)
    })

    t.test("the last word of an account's old PDS does not lock it out", async (t) => {
      const { club, account, token } = await world.member('migrated')
      await source.emit({ kind: 'identity', did: account.did })
      await source.emit({ kind: 'account', did: account.did, active: false, status: 'deactivated' })
      await world.caughtUp()
      t.equal(await world.count(club), 1)
      await t.resolves(becomes(server, token, 'ok'))
    })

    t.test('a changed document is fetched anew', async (t) => {
      const { user, did } = world.account()
      const stale = () => user.service(GET_SESSION)
      await replica.ok(GET_SESSION, stale())
      const tokens = Array.from({ length: 150 }, stale)
      user.key = new Key('ES256K')
      await source.emit({ kind: 'identity', did })
      await eventually(async () => (await replica.call(GET_SESSION, tokens.pop())).status === 401)
      t.ok(tokens.length > 0, 'the old key no longer passes')
      t.equal(await replica.outcome(GET_SESSION, user), 'ok')
    })

    t.test('a deleted account is erased, and may return', async (t) => {
      const { club, account, token } = await world.member('deletion')
      await source.emit({ kind: 'account', did: account.did, active: false, status: 'deleted' })
      await world.caughtUp()
      t.equal(await world.count(club), 1, 'not while its PDS says that it is active')

      await world.setStatus(account, 'deleted')
      await world.caughtUp()
      const kept = (await world.tablesWith(account)).filter((name) => name !== 'identity_changes')
      t.strictSame([await world.count(club), kept], [0, ['inactive_accounts']])
      await becomes(server, token, 'account_inactive')
      await world.setStatus(account)
      await world.expectCount(t, club, 1)
    })

    t.test('nothing is stored or fetched about a stranger', async (t) => {
      const stranger = world.account()
      await source.emit({ kind: 'identity', did: stranger.did })
      await world.setStatus(stranger, 'deleted')
      await world.community('after')
      await world.caughtUp()
      t.strictSame(await world.tablesWith(stranger), [])
      t.equal(world.network.plc.count(`/${stranger.did}`), 0)
    })
  })
}

t.test('a relay', async (t) => {
  const world = await following(t)
  const { server, source, network } = world

  t.test('an event that comes just before a first request still counts', async (t) => {
    const { user, did } = world.account()
    // Its PDS cannot say, so only the event can close it.
    user.pds = await new Pds().start(t)
    user.pds.routes.set(REPO_STATUS, status(500))
    await source.emit({ kind: 'account', did, active: false, status: 'takendown' })
    await t.resolves(becomes(server, user.oauth(), 'account_inactive'))
  })

  t.test("an account event does not wait for the account's commit", async (t) => {
    const [club, account] = [await world.community('slow'), world.account()]
    const document = network.plc.routes.get(`/${account.did}`)
    let answer
    const held = new Promise((resolve) => {
      answer = resolve
    })
    network.plc.routes.set(`/${account.did}`, () => held.then(document))
    await world.write(account, { [newPath()]: subscription(club.did) })
    await world.setStatus(account, 'suspended')
    await eventually(async () => (await world.tablesWith(account)).includes('inactive_accounts'))
    answer()
    await world.caughtUp()
    t.equal(await world.count(club), 0)
    await world.setStatus(account)
    await world.expectCount(t, club, 1)
  })

  t.test('a deactivation does not wait for a slow PDS', async (t) => {
    const { club, account } = await world.member('moved')
    network.pds.routes.set(REPO_STATUS, hang)
    await world.setStatus(account, 'deactivated')
    await world.expectCount(t, club, 0, 'before the PDS is given up on', 1500)
  })
})

t.test('a PDS speaks only for the accounts that name it', async (t) => {
  const world = await new World().start(t)
  const { source, network } = world
  world.beAPds()
  const { server } = await world.serve()
  const club = await world.community('club')
  const [stays, moves] = [world.account(), world.account()]
  for (const account of [stays, moves]) {
    account.user.pds = { url: source.origin, inactive: new Map() }
    await world.subscribe(account, club)
    await server.ok(GET_SESSION, account.user)
  }
  await world.expectCount(t, club, 2)

  await world.setStatus(stays, 'deactivated')
  await world.expectCount(t, club, 1)
  const silent = await new Pds().start(t)
  silent.override = status(500)
  for (const pds of [network.pds, silent]) {
    moves.user.pds = pds
    for (const status of ['deactivated', 'takendown', 'deleted']) {
      await source.emit({ kind: 'account', did: moves.did, active: false, status })
    }
    await world.caughtUp()
  }
  t.equal(await world.skipped('not_its_host'), 6)
  t.equal(await world.count(club), 1)
  t.equal(await server.outcome(GET_SESSION, moves.user), 'ok')
})
