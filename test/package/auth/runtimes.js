import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { NODE_24, run, SHELL_ENV } from '../../helpers/install.js'
import { scratchFolder } from '../../helpers/stores.js'
import { linkPackages, TOOLS } from './project.js'

/** What programs/journey.mjs must print, wherever it runs. */
export const OUTCOMES = {
  es256k: 'service',
  es256: 'service',
  forged: 'bad_signature',
  replayed: 'replayed',
  ownToken: 'service',
  rpcScope: 'oauth',
  otherScope: 'insufficient_scope',
  session: 'session',
  firstProof: 'dpop_nonce',
  secondProof: 'oauth',
  privateAddress: 'address_forbidden',
  privateConnections: 0,
  hasOtherEntries: true,
}

const findTool = (name) => join(TOOLS, 'node_modules/.bin', name)

export function copyProgram(name, path) {
  cpSync(new URL(`programs/${name}`, import.meta.url), path)
}

export async function checkRuntimes(t, { root }) {
  for (const name of ['journey.mjs', 'hono-server.mjs']) copyProgram(name, join(root, name))
  // These keep Bun and Deno from calling their makers, or a package registry.
  const offline = { DO_NOT_TRACK: '1', DENO_NO_UPDATE_CHECK: '1', DENO_DIR: scratchFolder(t) }
  const options = { cwd: root, env: { ...SHELL_ENV, ...offline }, timeout: 60_000 }
  const runtimes = {
    Node: [process.execPath],
    'Node 24': [NODE_24],
    Bun: [findTool('bun'), '--no-install'],
    Deno: [findTool('deno'), 'run', '--allow-all', '--cached-only'],
  }
  for (const [name, command] of Object.entries(runtimes)) {
    const start = async (file) => JSON.parse(await run([...command, file], options))
    t.strictSame(await start('journey.mjs'), { outcomes: OUTCOMES, warnings: [] }, name)
    if (name.startsWith('Node')) continue
    const seen = await start('hono-server.mjs')
    t.strictSame(seen, [200, '127.0.0.1', 401], `${name}: Hono finds the client's address`)
  }
}

export async function checkJest(t, { root, apps }) {
  const cwd = join(root, 'jest')
  linkPackages(TOOLS, cwd, ['@swc/core', '@swc/jest'])
  cpSync(join(apps, 'jest.config.cjs'), join(cwd, 'jest.config.cjs'))
  copyProgram('jest-spec.cjs', join(cwd, 'guard.test.js'))
  const jest = [findTool('jest'), '--json', '--cacheDirectory', scratchFolder(t)]
  t.has(JSON.parse(await run(jest, { cwd })), { success: true, numPassedTests: 1 })
}
