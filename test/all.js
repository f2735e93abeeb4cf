// What `npm test` runs. Each folder's files share a process, since loading and warming up the
// server takes longer than most files' tests do. Any file also runs by itself.
import { readdirSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { withoutTap } from './helpers/process.js'

const TIMEOUT_MS = 600_000

const entriesIn = (folder) => readdirSync(new URL(`${folder}/`, import.meta.url))
const testsIn = (folder) => entriesIn(folder).filter((name) => name.endsWith('.test.js'))

function runFolders() {
  t.jobs = 4
  const folders = entriesIn('.').filter((name) => !name.includes('.'))
  for (const folder of ['.', ...folders].filter((each) => testsIn(each).length > 0)) {
    const command = withoutTap([process.execPath, fileURLToPath(import.meta.url), folder])
    t.spawn(...command, { timeout: TIMEOUT_MS }, folder)
  }
}

async function runFiles(folder) {
  const test = t.test.bind(t)
  for (const name of testsIn(folder)) {
    await test(name, { timeout: TIMEOUT_MS }, async (file) => {
      // The file imports tap's root test, which stands for this subtest while it loads.
      for (const method of ['test', 'teardown'])
        Object.defineProperty(t, method, { value: file[method].bind(file), configurable: true })
      await import(`./${folder}/${name}`)
    })
  }
}

t.setTimeout(TIMEOUT_MS)
if (process.argv[2]) await runFiles(process.argv[2])
else runFolders()
