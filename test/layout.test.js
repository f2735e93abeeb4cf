import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from './helpers/tap.js'

const ROOT = fileURLToPath(new URL('../', import.meta.url))
const read = (file) => readFileSync(ROOT + file, 'utf8')

/** Maps each source file to the project's files that it imports, also for types or on first use. */
const imports = new Map(
  ['src', 'plugins', 'routes']
    .flatMap((top) => readdirSync(ROOT + top, { recursive: true }).map((path) => join(top, path)))
    .filter((file) => file.endsWith('.ts'))
    .map((file) => {
      const paths = read(file).matchAll(/(?:from |import[( ])'(\..+?)\.js'/g)
      return [file, [...paths].map(([, path]) => join(dirname(file), `${path}.ts`))]
    }),
)

/** A file may import from its own layer, and from those with a lower number. */
function getLayer(file) {
  if (file.startsWith('src/lib/')) return 0
  if (file.startsWith('src/auth/') || file === 'plugins/auth.ts') return 1
  return 2
}

function findReachable(file) {
  const reached = new Set(imports.get(file))
  for (const each of reached) for (const next of imports.get(each) ?? []) reached.add(next)
  return reached
}

t.test('lib imports nothing else of ours, and the guard imports only lib', async (t) => {
  const upward = [...imports].flatMap(([file, targets]) =>
    targets
      .filter((target) => getLayer(target) > getLayer(file))
      .map((target) => `${file} → ${target}`),
  )
  t.strictSame(upward, [])
})

t.test('there is no import circle', async (t) => {
  const inCircles = [...imports.keys()].filter((file) => findReachable(file).has(file))
  t.strictSame(inCircles, [])
})

t.test("the guard's core needs no framework, database or file system", async (t) => {
  const foreign =
    /^import .*from '(fastify|@fastify|express|hono|kysely|ioredis|redis|pg|node:fs)\b/m
  const core = ['src/auth/index.ts', ...findReachable('src/auth/index.ts')]
  t.strictSame(
    core.filter((file) => foreign.test(read(file))),
    [],
  )
})
