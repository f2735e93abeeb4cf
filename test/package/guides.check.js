// The guides that need a real PDS, word for word. server.check.js follows the one on embedding.
import { cpSync } from 'node:fs'
import { basename, join } from 'node:path'
import t from 'tap'
import { follow } from '../helpers/examples.js'
import { CHECKOUT, ON_NODE_24, packAuth, SHELL_ENV, startServing } from '../helpers/install.js'
import { eventually, freePort } from '../helpers/loopback.js'
import { spawnServer } from '../helpers/process.js'
import { scratchFolder } from '../helpers/stores.js'

const pds = await startServing(
  t,
  ['npm', 'run', 'pds'],
  { cwd: CHECKOUT, env: SHELL_ENV },
  'SIGINT',
)
const [, line] = await eventually(() => /^export (.+)\n/m.exec(pds.output))
const exported = Object.fromEntries(line.split(' ').map((pair) => pair.split('=')))
const PORT = await freePort()
await spawnServer(t, { ...exported, PORT, OVERLOAD_DELAY_MS: 0 })
const variables = { ...exported, COVES: `http://localhost:${PORT}` }

t.test('curl', async (t) => {
  const env = { ...SHELL_ENV, ...variables }
  await follow(t, 'docs/api/curl.md', { cwd: scratchFolder(t), env })
})

t.test('a feed generator', async (t) => {
  const [cwd, tarball] = [scratchFolder(t), await packAuth(t)]
  cpSync(tarball, join(cwd, basename(tarball)))
  const env = { ...SHELL_ENV, ...variables, FEED: `http://localhost:${await freePort()}` }
  const printed = await follow(t, 'docs/guard/feed-generator.md', { cwd, env })
  const [publisher, reader] = printed.match(/(?<=at:\/\/)did:[^/]+/g)
  t.equal(reader, publisher, 'the reader is the account that signed in')
})

t.test('a typed client', async (t) => {
  const cwd = scratchFolder(t)
  cpSync(join(CHECKOUT, 'lexicons'), join(cwd, 'lexicons'), { recursive: true })
  await follow(t, 'docs/api/typed-client.md', { cwd, env: { ...ON_NODE_24, ...variables } })
})
