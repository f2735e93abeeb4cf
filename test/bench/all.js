// Runs the parts that the arguments name, or all of them. Each file gets a process of its own.
// With --write, each table replaces the one in docs/contributing/performance.md that has the same first heading.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { cpus } from 'node:os'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { queryPostgres, TEST_DATABASE_URL } from '../helpers/stores.js'

const PARTS = {
  'auth.js': ['service', 'oauth', 'dpop', 'writes', 'profile', 'scale'],
  'frameworks.js': ['frameworks'],
  'restart.js': ['start', 'restart'],
  'traffic.js': ['list', 'subscribe'],
  'browse.js': ['browse'],
  'large.js': ['large'],
  'uploads.js': ['uploads', 'thumbnails'],
  'events.js': ['events'],
  'fairness.js': ['fairness'],
}
const PAGE = new URL('../../docs/contributing/performance.md', import.meta.url)
const TABLE = /^(?:\|.*\n)+/gm

const options = { write: { type: 'boolean' } }
const { values, positionals } = parseArgs({ options, allowPositionals: true })
const known = Object.values(PARTS).flat()
const wanted = positionals.length > 0 ? positionals : known
const unknown = wanted.find((name) => !known.includes(name))
if (unknown) stop(`${unknown} is not a part. The parts are: ${known.join(', ')}`)
if (values.write && !TEST_DATABASE_URL) stop('--write needs TEST_DATABASE_URL, for PostgreSQL')

function stop(message) {
  console.error(message)
  process.exit(1)
}

async function machine() {
  const [{ server_version: postgres } = {}] = TEST_DATABASE_URL
    ? await queryPostgres(TEST_DATABASE_URL, 'show server_version')
    : []
  return `| measured on | Node | PostgreSQL |
| --- | --- | --- |
| ${cpus()[0].model}, ${cpus().length} cores | ${process.versions.node} | ${postgres?.split(' ')[0] ?? 'not measured: set TEST_DATABASE_URL'} |
`
}

/** Shows a file's output as it comes, and returns it. */
async function run(file, args) {
  const script = fileURLToPath(new URL(file, import.meta.url))
  const child = spawn(process.execPath, [script, ...args], { stdio: ['ignore', 'pipe', 'inherit'] })
  const closed = once(child, 'close')
  let output = ''
  for await (const text of child.stdout.setEncoding('utf8')) {
    process.stdout.write(text)
    output += text
  }
  if ((await closed)[0] !== 0) stop(`${file} failed`)
  return output
}

function writeTables(output) {
  const nameOf = (table) => table.split('|')[1].trim()
  const tables = new Map(output.match(TABLE).map((table) => [nameOf(table), table]))
  const page = readFileSync(PAGE, 'utf8')
  writeFileSync(
    PAGE,
    page.replace(TABLE, (table) => tables.get(nameOf(table)) ?? table),
  )
}

const heading = await machine()
console.log(heading)
for (const [file, parts] of Object.entries(PARTS)) {
  const chosen = parts.filter((name) => wanted.includes(name))
  if (chosen.length === 0) continue
  const startedAt = performance.now()
  const output = await run(file, parts.length > 1 ? chosen : [])
  console.log(`${chosen.join(', ')}: ${Math.round((performance.now() - startedAt) / 1000)} s\n`)
  if (values.write) writeTables(`${heading}\n${output}`)
}
