// Runs the test files that are named as arguments, or else every test/**/*.test.js.
//
// The `tap` command would start a process for each file, with loaders for TypeScript, mocks and
// coverage. That takes about two seconds a file. Here the processes have no loaders, and the files
// of a folder share them. A file that imports `t` straight from `tap` gets a process to itself.
import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { withoutTap } from './helpers/process.js'

const MAX_FILES_IN_PROCESS = 8
const PROCESS_TIMEOUT_SECONDS = 600
/** The slowest tests start first, so that no long process is left running alone at the end. */
const SLOW_TESTS = /^test\/(indexer\/|deploy\/|commands\/|package\/(server|image))/

function findTestFiles() {
  return readdirSync('test', { recursive: true })
    .filter((path) => path.endsWith('.test.js') && !path.includes('node_modules'))
    .map((path) => join('test', path))
}

/** Returns the arguments for each process. */
function planProcesses(files) {
  const [groups, alone] = [[], []]
  const openGroups = new Map()
  for (const file of files.toSorted()) {
    if (!readFileSync(file, 'utf8').includes('helpers/tap.js')) {
      alone.push({ name: file, args: [file] })
      continue
    }
    const folder = dirname(file)
    const open = openGroups.get(folder)
    if (open?.length < MAX_FILES_IN_PROCESS) open.push(file)
    else groups.push(openGroups.set(folder, [file]).get(folder))
  }
  const shared = groups.map((group) => ({
    name: `${dirname(group[0])}/`,
    args: ['test/helpers/run-files.js', ...group],
  }))
  return [...shared, ...alone].sort((a, b) => SLOW_TESTS.test(b.name) - SLOW_TESTS.test(a.name))
}

const named = process.argv.slice(2)
const env = { ...process.env, TAP_TIMEOUT: String(PROCESS_TIMEOUT_SECONDS) }
t.setTimeout(0)
t.jobs = 4
for (const { name, args } of planProcesses(named.length > 0 ? named : findTestFiles())) {
  const options = { env, buffered: true, timeout: PROCESS_TIMEOUT_SECONDS * 1000 }
  t.spawn(...withoutTap([process.execPath, ...args]), options, name)
}
