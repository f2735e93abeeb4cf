import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { Client } from './client.js'
import { eventually } from './loopback.js'
import { scratchFolder } from './stores.js'

const built = (path) => fileURLToPath(import.meta.resolve(`coves-appview/dist/src/${path}`))

/** tap adds its loaders to every child's NODE_OPTIONS. They are slow, and live in the checkout. */
export const withoutTap = (command) => ['env', ['-u', 'NODE_OPTIONS', ...command]]

/** Starts a built script with only these settings, in an empty folder. It ends with the test. */
export function launch(t, args, env, { script = 'cli.js', cwd = scratchFolder(t) } = {}) {
  const child = spawn(...withoutTap([process.execPath, built(script), ...args]), { cwd, env })
  const run = { child, stdout: '', stderr: '' }
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      run[name] += text
    })
  }
  const closed = once(child, 'close')
  /** Resolves to the exit code, or the signal's name. */
  run.exited = closed.then(([code, signal]) => code ?? signal)
  run.stop = (signal) => {
    child.kill(signal)
    return run.exited
  }
  t.teardown(() => run.stop('SIGKILL'))
  return run
}

/** Runs a command to its end. */
export async function cli(t, args, env, { input, ...options } = {}) {
  const run = launch(t, args, env, options)
  run.child.stdin.end(input)
  const code = await run.exited
  return { code, stdout: run.stdout, stderr: run.stderr }
}

/** Starts the server as a process of its own. Its LOG_LEVEL must show the listening line. */
export async function spawnServer(t, env, options) {
  const run = launch(t, [], env, options)
  const [, url] = await eventually(() => {
    if (run.child.exitCode !== null) throw new Error(`the server exited: ${run.stderr}`)
    return /listening at (http:[^"\s]+)/.exec(run.stdout)
  }, 30_000)
  return Object.assign(run, { server: new Client(t, url) })
}
