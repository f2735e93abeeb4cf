import { readdirSync } from 'node:fs'
import { diagnoseTokenAndPrintChecks } from '#src/commands/check-token.js'
import { loadConfig } from '#src/config.js'
import { build } from '../helpers/build.js'
import { nsidOf } from '../helpers/client.js'
import { Key } from '../helpers/keys.js'
import { Pds } from '../helpers/network.js'
import { cli } from '../helpers/process.js'
import { scratchFolder } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const { server, network, alice, env } = await build(t)
/** Starts the command as a process, for what only a process shows: its input, flags and exit code. */
const spawnCheck = (t, args, options) => cli(t, ['check-token', ...args], env, options)

async function check(t, [token]) {
  const [out, errors] = [t.capture(console, 'log'), t.capture(console, 'error')]
  const isAccepted = await diagnoseTokenAndPrintChecks(loadConfig(env), token)
  const toText = (calls) =>
    calls
      .args()
      .map(([line]) => `${line}\n`)
      .join('')
  return { code: isAccepted ? 0 : 1, stdout: toText(out), stderr: toText(errors) }
}

t.test('it prints each step, and does not use the token up', async (t) => {
  const token = alice.service(nsidOf('create'))
  const { code, stdout } = await check(t, [token])
  t.equal(code, 0)
  t.match(
    stdout,
    /ok {4}audience\nok {4}method\nok {4}signature\nok {4}not revoked\nok {4}not used before\n/,
  )
  t.match(stdout, `Accepted: ${alice.did} (service)`)
  t.notMatch(stdout, token.split('.')[2])

  await server.ok('create', token, { name: 'gaming' })
  t.match(await check(t, [token]), {
    code: 1,
    stdout: /FAIL {2}replayed: .+\nGet a new service token/,
  })
})

t.test('it reads standard input, as pasted', async (t) => {
  const input = `\ufeffAuthorization: Bearer ${alice.session()}\r\n`
  t.match(await spawnCheck(t, [], { input }), { code: 0, stdout: 'confirmed by the PDS' })
  t.match(await spawnCheck(t, [], { input: '\n' }), { code: 1, stderr: /^give a token/ })
})

t.test('it stops at the step that fails, and says what to do', async (t) => {
  const keyless = await new Pds().start(t)
  keyless.routes.set('/jwks', { keys: [] })
  for (const [args, stdout] of [
    [
      [alice.oauth({ exp: 1 })],
      /ok {4}claims\nFAIL {2}expired: exp must be after .+; found .1970-.+\nGet a new token.*\n$/,
    ],
    [
      [alice.oauth({}, { alg: 'HS256' })],
      /FAIL {2}symmetric_token.*found "HS256"\n.*atproto-proxy/,
    ],
    [[network.user({ pds: keyless }).oauth()], /FAIL {2}empty_jwks: .+\n.*atproto-proxy/],
    [
      [alice.oauth({ scope: 'atproto' })],
      /FAIL {2}insufficient_scope: .*rpc:social.coves.community.create/,
    ],
    [['junk'], /^FAIL {2}malformed_token/],
  ]) {
    t.match(await check(t, args), { code: 1, stdout, stderr: /^$/ })
  }
  t.match(await spawnCheck(t, [alice.service(nsidOf('get')), '--method', nsidOf('list')]), {
    code: 1,
    stdout: /FAIL {2}wrong_method: lxm must be \S+list; found "\S+get"/,
    stderr: /^$/,
  })
})

t.test('a bound token is checked without a proof, and says so', async (t) => {
  const token = alice.oauth({ cnf: { jkt: new Key().thumbprint } })
  t.match(await check(t, [token]), { code: 0, stdout: 'also needs a DPoP proof' })
})

t.test('it makes no database', async (t) => {
  const cwd = scratchFolder(t)
  const run = await cli(t, ['check-token', alice.oauth()], { ...env, DATABASE_URL: '' }, { cwd })
  t.match(run, { code: 0, stdout: 'there is no database' })
  t.strictSame(readdirSync(cwd), [])
})
