import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { Client } from './client.js'
import { eventually } from './loopback.js'
import { withoutTap } from './process.js'
import { scratchFolder } from './stores.js'

export const CHECKOUT = fileURLToPath(new URL('../../', import.meta.url))

/** The user's environment, without what `npm run` and tap add to lead back to the checkout. */
export const SHELL_ENV = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(npm_|_?TAP|NODE_ENV)/.test(name)),
  ),
  PATH: process.env.PATH.split(':')
    .filter((folder) => !folder.includes('node_modules'))
    .join(':'),
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
}

/** Resolves to what the command printed. Rejects if it fails. */
export async function run(command, options) {
  return (await promisify(execFile)(...withoutTap(command), { env: SHELL_ENV, ...options })).stdout
}

/** A built checkout that a test may change. It shares the installed packages. */
export function copyOfCheckout(t) {
  const cwd = scratchFolder(t)
  for (const path of 'dist lexicons plugins routes src package.json tsconfig.json'.split(' ')) {
    cpSync(join(CHECKOUT, path), join(cwd, path), { recursive: true })
  }
  symlinkSync(join(CHECKOUT, 'node_modules'), join(cwd, 'node_modules'))
  return cwd
}

/** A new project outside the checkout, after `npm install` with these arguments. */
export async function install(t, ...args) {
  const cwd = scratchFolder(t)
  writeFileSync(join(cwd, 'package.json'), '{"private": true}')
  await run(['npm', 'install', ...args], { cwd })
  return cwd
}

/** Node 24, which the interop tests install for the reference PDS. */
export const NODE_24 = join(CHECKOUT, 'test/interop/node_modules/node/bin/node')
export const ON_NODE_24 = { ...SHELL_ENV, PATH: `${dirname(NODE_24)}:${SHELL_ENV.PATH}` }

/** Starts a command that serves. It has a process group of its own, which ends with the test. */
export async function startServing(t, command, options, signal = 'SIGKILL') {
  const child = spawn(...withoutTap(command), { ...options, detached: true })
  const started = { child, output: '', closed: once(child, 'close') }
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => {
      started.output += text
    })
  }
  const hasEnded = () => child.exitCode !== null || child.signalCode !== null
  t.teardown(() => {
    if (!hasEnded()) process.kill(-child.pid, signal)
    return started.closed
  })
  const [, url] = await eventually(() => {
    if (hasEnded()) throw new Error(`the server exited: ${started.output}`)
    return /listening at (http:[^"\s]+)/.exec(started.output)
  }, 120_000)
  return Object.assign(started, { server: new Client(t, url) })
}
