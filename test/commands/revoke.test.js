import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { build } from '../helpers/build.js'
import { GET_SESSION } from '../helpers/client.js'
import { now } from '../helpers/keys.js'
import { Pds } from '../helpers/network.js'
import { cli } from '../helpers/process.js'

const tokensOf = (user) => [
  user.oauth({ jti: undefined, iat: undefined }),
  user.service(GET_SESSION, { exp: now() + 600 }),
  user.session(),
]

async function start(t) {
  const built = await build(t)
  /** Runs the command, then waits out the second within which a server must see it. */
  async function revoke(...args) {
    const { code, stdout, stderr } = await cli(t, ['revoke', ...args], built.env)
    if (code !== 0) throw new Error(stderr)
    await sleep(1000)
    return stdout
  }
  const outcomes = async (tokens) =>
    (await Promise.all(tokens.map((token) => built.server.outcome('getSession', token)))).join(' ')
  return { ...built, revoke, outcomes }
}

t.test('one token of each kind, with list and undo', async (t) => {
  const { alice, revoke, outcomes } = await start(t)
  const tokens = tokensOf(alice)
  t.equal(await outcomes(tokens), 'ok ok ok')
  const lines = await Promise.all(tokens.map((token) => revoke('token', token)))
  t.equal(await outcomes([...tokens, alice]), 'revoked revoked revoked ok')

  t.strictSame((await revoke('list')).split(/(?<=\n)/).sort(), lines.toSorted())
  await revoke('undo', lines[1].split(' ')[0])
  t.equal(await outcomes(tokens), 'revoked ok revoked')
})

t.test("a DID's tokens so far", async (t) => {
  const { alice, bob, revoke, outcomes } = await start(t)
  const tokens = tokensOf(alice)
  t.equal(await outcomes(tokens), 'ok ok ok')
  await revoke('did', alice.did)
  t.equal(await outcomes([...tokens, alice, bob]), 'revoked revoked revoked ok ok')
})

t.test('a block of a DID or of an issuer lasts until it is undone', async (t) => {
  const { network, alice, revoke, outcomes } = await start(t)
  const elsewhere = network.user({ pds: await new Pds().start(t) })
  for (const subject of [alice.did, `${alice.pds.url}/`]) {
    t.equal(await outcomes(tokensOf(alice)), 'ok ok ok')
    const [id] = (await revoke('block', subject)).split(' ')
    t.equal(await outcomes([...tokensOf(alice), elsewhere]), 'blocked blocked blocked ok')
    await revoke('undo', id)
  }
})

t.test('bad arguments get one line', async (t) => {
  const { env } = await start(t)
  for (const args of [
    ['token', 'junk'],
    ['did', 'alice.test'],
    ['block', 'pds.test'],
    ['undo', 'nothing'],
  ]) {
    t.match(await cli(t, ['revoke', ...args], env), { code: 1, stdout: /^$/, stderr: /^.+\n$/ })
  }
})
