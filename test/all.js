// Runs the test files that are named as arguments, or else every test/**/*.test.js, several at a time.
// The `tap` command would start each file with loaders for TypeScript, mocks and coverage. Those
// take over a second for each file, and these tests use none of them.
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { withoutTap } from './helpers/process.js'

const FILE_TIMEOUT_SECONDS = 400
/** The slowest folders start first, so that no long file is left running alone at the end. */
const SLOW_FOLDER = /^test\/(indexer|deploy|commands)\//

function findTestFiles() {
  const files = readdirSync('test', { recursive: true })
    .filter((path) => path.endsWith('.test.js') && !path.includes('node_modules'))
    .map((path) => join('test', path))
    .sort()
  return files.sort((a, b) => SLOW_FOLDER.test(b) - SLOW_FOLDER.test(a))
}

const named = process.argv.slice(2)
const env = { ...process.env, TAP_TIMEOUT: String(FILE_TIMEOUT_SECONDS) }
t.setTimeout(0)
t.jobs = Number(process.env.TEST_JOBS ?? 4)
for (const file of named.length > 0 ? named : findTestFiles()) {
  const options = { env, buffered: true, timeout: FILE_TIMEOUT_SECONDS * 1000 }
  t.spawn(...withoutTap([process.execPath, file]), options, file)
}
