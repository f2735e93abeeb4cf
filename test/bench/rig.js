import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { openSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { freePort } from '../helpers/loopback.js'
import { postgresUrl, scratchFolder, sqliteUrl, TEST_DATABASE_URL } from '../helpers/stores.js'

/** BENCH_CLI names another build's, to compare with. */
export const CLI = process.env.BENCH_CLI ?? '../../dist/src/cli.js'

/** The databases to measure, each with the maker of an empty one. */
export const ENGINES = { SQLite: sqliteUrl, ...(TEST_DATABASE_URL && { PostgreSQL: postgresUrl }) }

/** Whether the arguments name this part, or name none. */
export const isChosen = (part) => process.argv.length === 2 || process.argv.includes(part)

/** Pins this process to core 1, and gives `job` the `teardown` that the test helpers expect. */
export async function withRig(job) {
  execFileSync('taskset', ['--all-tasks', '--cpu-list', '--pid', '1', String(process.pid)])
  await scoped(job)
}

export async function scoped(job) {
  const teardowns = []
  try {
    return await job({ teardown: (step) => teardowns.unshift(step) })
  } finally {
    for (const step of teardowns) await step()
  }
}

/** Starts a server on core 0, with its log in a file, and waits until it answers. */
export async function startServer(t, script, env, nodeFlags = []) {
  const cwd = scratchFolder(t)
  const port = await freePort()
  // Such as --cpu-prof.
  const flags = process.env.BENCH_NODE_FLAGS?.split(' ') ?? []
  const node = [
    process.execPath,
    ...flags,
    ...nodeFlags,
    fileURLToPath(new URL(script, import.meta.url)),
  ]
  const startedAt = performance.now()
  const child = spawn('taskset', ['--cpu-list', '0', ...node], {
    cwd,
    env: { ...env, HOST: '127.0.0.1', PORT: port },
    stdio: ['ignore', openSync(join(cwd, 'log'), 'w'), 'inherit'],
  })
  const exited = once(child, 'exit')
  t.teardown(() => child.kill() && exited)

  const url = `http://127.0.0.1:${port}`
  while (!(await fetch(`${url}/health`).catch(() => undefined))) {
    if (performance.now() - startedAt > 20_000) throw new Error(`${script} did not start`)
    await sleep(5)
  }
  const peakMegabytes = () =>
    (/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1] * 1024) / 1e6
  return { pid: child.pid, port, url, readyMs: performance.now() - startedAt, peakMegabytes }
}

/** Prints a Markdown table. Its first heading names it in docs/contributing/performance.md. */
export function printTable(head, rows) {
  const text = (value) =>
    typeof value === 'number' ? Math.round(value).toLocaleString('en') : String(value)
  const cells = [head, ...rows].map((row) => row.map(text))
  const widths = head.map((_, column) => Math.max(...cells.map((row) => row[column].length)))
  for (const row of cells.toSpliced(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  ))
    console.log(`| ${row.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`)
  console.log()
}
