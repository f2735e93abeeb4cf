// Runs the parts that the arguments name, or all of them. Each file gets a process of its own.
import { execFileSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'

const PARTS = {
  'auth.js': ['service', 'oauth', 'dpop', 'writes', 'scale'],
  'traffic.js': ['list', 'subscribe'],
  'restart.js': ['restart'],
  'events.js': ['events'],
  'uploads.js': ['uploads'],
  'large.js': ['large'],
}

const known = Object.values(PARTS).flat()
const wanted = process.argv.length > 2 ? process.argv.slice(2) : known
const unknown = wanted.find((name) => !known.includes(name))
if (unknown) {
  console.error(`${unknown} is not a part. The parts are: ${known.join(', ')}`)
  process.exit(1)
}

for (const [file, parts] of Object.entries(PARTS)) {
  const chosen = parts.filter((name) => wanted.includes(name))
  if (chosen.length === 0) continue
  const script = fileURLToPath(new URL(file, import.meta.url))
  const args = parts.length > 1 ? chosen : []
  execFileSync(process.execPath, [script, ...args], { stdio: 'inherit' })
}
