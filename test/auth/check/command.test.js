import { Readable } from 'node:stream'
import { runTokenCheckCli } from '#src/auth/check/command.js'
import { Key } from '../../helpers/keys.js'
import { Network } from '../../helpers/network.js'
import t from '../../helpers/tap.js'

const PING = 'com.example.ping'
const network = await new Network().start(t)
const alice = network.user()
const LOCAL = '--allow-private-network'
const FLAGS = ['--did', network.audience, '--nsid', PING, '--plc-url', network.plc.url]

async function run(t, args, input = '') {
  const [out, errors] = [t.capture(console, 'log'), t.capture(console, 'error')]
  const code = await runTokenCheckCli(args, Readable.from([Buffer.from(input)]))
  const toText = (calls) =>
    calls
      .args()
      .map(([line]) => `${line}\n`)
      .join('')
  return { code, stdout: toText(out), stderr: toText(errors) }
}
const check = (t, token, ...more) => run(t, ['check', token, ...FLAGS, LOCAL, ...more])

t.test('it prints each step, and a token passes as often as it is checked', async (t) => {
  const token = alice.service(PING)
  for (const _ of [1, 2]) {
    const { code, stdout } = await check(t, token)
    t.equal(code, 0)
    t.match(stdout, /ok {4}audience\nok {4}method\nok {4}signature\n/)
    t.match(stdout, /skip {2}not revoked.+\nskip {2}not used before/, 'it has no store to ask')
    t.match(stdout, `Accepted: ${alice.did} (service)`)
    t.notMatch(stdout, token.split('.')[2])
  }
  t.match(await check(t, alice.session()), { code: 0, stdout: '(session)' })
  const bound = alice.oauth({ cnf: { jkt: new Key().thumbprint } })
  t.match(await check(t, bound), { code: 0, stdout: 'also needs a DPoP proof' })
})

t.test('it stops at the step that fails, and says what to do', async (t) => {
  const forFeed = alice.service(PING, { aud: `${network.audience}#bsky_fg` })
  for (const [token, stdout] of [
    [alice.service('com.example.other'), /FAIL {2}wrong_method: .+"com.example.other"\n.+lxm/],
    [forFeed, /FAIL {2}wrong_audience/],
    [alice.oauth({ scope: 'atproto' }), /FAIL {2}insufficient_scope: .*rpc:com.example.ping/],
    [alice.service('\x1b[2J'), /FAIL {2}wrong_method[ -~\n]+$/],
    ['junk', /^FAIL {2}malformed_token/],
  ]) {
    t.match(await check(t, token), { code: 1, stdout, stderr: /^$/ })
  }
  for (const id of ['#bsky_fg', 'bsky_fg']) {
    t.match(await check(t, forFeed, '--service-id', id), { code: 0 }, id)
  }
  t.match(await run(t, ['check', alice.oauth(), ...FLAGS]), {
    code: 1,
    stdout: /FAIL {2}address_forbidden.*\n.*--allow-private-network/,
  })
})

t.test('it reads a token as it was pasted', async (t) => {
  const pasted = `\ufeffAuthorization: Bearer ${alice.oauth()}\r\n`
  for (const input of [pasted, Buffer.from(pasted, 'utf16le')]) {
    t.match(await run(t, ['check', '-', ...FLAGS, LOCAL], input), { code: 0 })
  }
  t.match(await run(t, ['check', 'Bearer', alice.oauth(), ...FLAGS, LOCAL]), { code: 0 })
})

t.test('a mistake in the arguments gets a short message', async (t) => {
  const token = alice.oauth()
  for (const [args, stderr, input] of [
    [[], /only command is check/],
    [['check', ...FLAGS], /Give a token/],
    [['check', '-', ...FLAGS], /Give a token/, '\n'],
    [['check', '-', ...FLAGS], /too long/, 'a'.repeat(70_000)],
    [['check', token, ...FLAGS.slice(2)], /--did/],
    [['check', token, ...FLAGS, '--did', 'feed.example'], /did must be a DID/],
    [['check', token, ...FLAGS, '--nsid', 'ping'], /--nsid/],
    [['check', token, ...FLAGS, '--plc-url', 'plc'], /must be an http or https URL/],
    [['check', token, ...FLAGS, '--audience'], /Unknown option '--audience'/],
  ]) {
    t.match(await run(t, args, input), { code: 1, stdout: /^$/, stderr })
  }
  t.match(await run(t, ['--help']), { code: 0, stdout: /^Usage: coves-auth check/ })
})
