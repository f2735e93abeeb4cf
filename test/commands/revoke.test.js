import { loadConfig } from 'coves-appview'
import { STALENESS_TIMING } from '#src/auth/identity/caller-resolver.js'
import {
  blockDidOrServer,
  printRevocationList,
  revokeAllTokensOfDid,
  revokeToken,
  undoRevocation,
} from '#src/commands/revoke.js'
import { OperatorError } from '#src/lib/errors.js'
import { waitForPoll } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { GET_SESSION } from '../helpers/client.js'
import { fakeClock, SECOND, shorten } from '../helpers/clock.js'
import { now } from '../helpers/keys.js'
import { Pds } from '../helpers/network.js'
import { cli } from '../helpers/process.js'
import t from '../helpers/tap.js'

const COMMANDS = {
  token: revokeToken,
  did: revokeAllTokensOfDid,
  block: blockDidOrServer,
  list: printRevocationList,
  undo: undoRevocation,
}

shorten(t, STALENESS_TIMING, { maxMs: 20 })

const tokensOf = (user) => [
  user.oauth({ jti: undefined, iat: undefined }),
  user.service(GET_SESSION, { exp: now() + 600 }),
  user.session(),
]

async function start(t) {
  const built = await build(t)
  const printed = t.capture(console, 'log')
  /** Runs a command, waits until the server must have seen it, and returns what it printed. */
  async function revoke(command, argument) {
    await COMMANDS[command](loadConfig(built.env), argument)
    await waitForPoll()
    return printed()
      .map(({ args }) => `${args[0]}\n`)
      .join('')
  }
  const outcomes = async (tokens) =>
    (await Promise.all(tokens.map((token) => built.server.outcome('getSession', token)))).join(' ')
  return { ...built, revoke, outcomes }
}

t.test('one token of each kind, with list and undo', async (t) => {
  const { alice, revoke, outcomes } = await start(t)
  const tokens = tokensOf(alice)
  t.equal(await outcomes(tokens), 'ok ok ok')
  const lines = []
  for (const token of tokens) lines.push(await revoke('token', token))
  t.equal(await outcomes([...tokens, alice]), 'revoked revoked revoked ok')

  t.strictSame((await revoke('list')).split(/(?<=\n)/).sort(), lines.toSorted())
  await revoke('undo', lines[1].split(' ')[0])
  t.equal(await outcomes(tokens), 'revoked ok revoked')
})

t.test("a DID's tokens so far", async (t) => {
  const clock = fakeClock(t)
  const { alice, bob, revoke, outcomes } = await start(t)
  const tokens = tokensOf(alice)
  t.equal(await outcomes(tokens), 'ok ok ok')
  await revoke('did', alice.did)
  clock.tick(SECOND)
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
  const { env, revoke } = await start(t)
  for (const args of [
    ['token', 'junk'],
    ['did', 'alice.test'],
    ['block', 'pds.test'],
    ['undo', 'nothing'],
  ]) {
    const error = await revoke(...args).catch((thrown) => thrown)
    t.type(error, OperatorError)
    t.match(error.message, /^.+$/)
  }
  const run = await cli(t, ['revoke', 'undo', 'nothing'], env)
  t.match(run, { code: 1, stdout: /^$/, stderr: /^.+\n$/ })
})

t.test('a command in another process reaches the running server', async (t) => {
  const { env, alice, outcomes } = await start(t)
  const token = alice.oauth()
  t.equal(await outcomes([token]), 'ok')
  const run = await cli(t, ['revoke', 'token'], env, { input: token })
  t.match(run, { code: 0, stdout: alice.did })
  await waitForPoll()
  t.equal(await outcomes([token]), 'revoked')
})
