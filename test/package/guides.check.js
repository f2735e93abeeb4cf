// The guides that need a real PDS, word for word. server.check.js follows the one on embedding.
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { follow } from '../helpers/examples.js'
import { CHECKOUT, ON_NODE_24, SHELL_ENV, startServing } from '../helpers/install.js'
import { eventually, freePort } from '../helpers/loopback.js'
import { spawnServer } from '../helpers/process.js'
import { scratchFolder } from '../helpers/stores.js'

/** Runs `npm run pds`, and returns the variables of each `export` line that it prints. */
async function startPds(t) {
  const options = { cwd: CHECKOUT, env: SHELL_ENV }
  const pds = await startServing(t, ['npm', 'run', 'pds'], options, 'SIGINT')
  const [, ...lines] = await eventually(() =>
    /^export (.+)\n[\s\S]+^export (.+)\n/m.exec(pds.output),
  )
  return lines.map((line) =>
    Object.fromEntries(line.split(' ').map((pair) => pair.split(/=(.*)/, 2))),
  )
}

const [exported, hosting] = await startPds(t)
const PORT = await freePort()
await spawnServer(t, { ...exported, PORT, OVERLOAD_DELAY_MS: 0 })
const variables = { ...exported, COVES: `http://localhost:${PORT}` }

t.test('curl', async (t) => {
  const env = { ...SHELL_ENV, ...variables }
  await follow(t, 'docs/api/curl.md', { cwd: scratchFolder(t), env })
})

t.test('a typed client', async (t) => {
  const cwd = scratchFolder(t)
  cpSync(join(CHECKOUT, 'lexicons'), join(cwd, 'lexicons'), { recursive: true })
  await follow(t, 'docs/api/typed-client.md', { cwd, env: { ...ON_NODE_24, ...variables } })
})

t.test('the server starts, and hosts a community, after a second npm run pds', async (t) => {
  const cwd = scratchFolder(t)
  for (const lines of [[exported, hosting], await startPds(t)]) {
    const env = Object.assign({ PORT: await freePort(), OVERLOAD_DELAY_MS: 0 }, ...lines)
    const run = await spawnServer(t, env, { cwd })
    const login = await fetch(`${env.PDS}/xrpc/com.atproto.server.createSession`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ identifier: env.HANDLE, password: env.PASSWORD }),
    })
    const { accessJwt } = await login.json()
    t.match(await run.server.ok('create', accessJwt, { name: 'hosted' }), { did: /^did:plc:/ })
    await run.stop('SIGTERM')
  }
})
