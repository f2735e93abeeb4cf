import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'

const ROOT = fileURLToPath(new URL('../', import.meta.url))

/** From the bottom up. A file may import from its own entry, and from the rows above its own. */
const GUARD = [
  ['src/lib/errors.ts'],
  ['src/encoding/'],
  ['src/net/'],
  ['src/identity/'],
  ['src/auth/'],
]
const COMMUNITIES = [
  ['clock.ts', 'names.ts', 'settings.ts', 'visibility.ts', 'images/'],
  ['profile.ts', 'words.ts', 'subscription-records.ts', 'listing.ts'],
  ['read-profile.ts', 'removal.ts', 'reindex.ts', 'search.ts', 'pages.ts'],
  ['store.ts'],
  ['pds/', 'views.ts'],
  [
    'editor.ts',
    'subscriptions.ts',
    'directory.ts',
    'image-server.ts',
    'mirror.ts',
    'moderation.ts',
    'counts.ts',
  ],
  ['index.ts'],
].map((row) => row.map((entry) => `src/communities/${entry}`))
const LAYERS = [
  ...GUARD,
  ['src/manifest.ts', 'src/limits.ts'],
  ['src/lexicons/', 'src/database/'],
  ...COMMUNITIES,
  ['src/indexer/'],
  ['src/config', 'src/metrics.ts'],
  ['plugins/', 'src/warnings.ts'],
  ['routes/'],
  ['src/app.ts'],
  ['src/commands/', 'src/testing/'],
  ['src/cli.ts', 'src/dev/'],
]

/** File → the project's files that it imports, types and late imports included. */
const imports = new Map(
  ['src', 'plugins', 'routes']
    .flatMap((top) => readdirSync(ROOT + top, { recursive: true }).map((path) => join(top, path)))
    .filter((file) => file.endsWith('.ts'))
    .map((file) => {
      const paths = readFileSync(ROOT + file, 'utf8').matchAll(/(?:from |import[( ])'(\..+?)\.js'/g)
      return [file, [...paths].map(([, path]) => join(dirname(file), `${path}.ts`))]
    }),
)

const entryOf = (file) => LAYERS.flat().find((entry) => file.startsWith(entry))
const layerOf = (file) => LAYERS.findIndex((row) => row.includes(entryOf(file)))

function reachedFrom(...files) {
  const reached = new Set(files.flatMap((file) => imports.get(file)))
  for (const file of reached) for (const next of imports.get(file)) reached.add(next)
  return [...reached]
}

t.test('imports go downward', async (t) => {
  t.strictSame(
    [...imports.keys()].filter((file) => !entryOf(file)),
    [],
    'every file has a layer',
  )
  const upward = [...imports].flatMap(([file, targets]) =>
    targets
      .filter((target) => entryOf(target) !== entryOf(file) && layerOf(target) >= layerOf(file))
      .map((target) => `${file} → ${target}`),
  )
  t.strictSame(upward, [])
})

t.test('there is no import circle', async (t) => {
  t.strictSame(
    [...imports.keys()].filter((file) => reachedFrom(file).includes(file)),
    [],
  )
})

t.test('the guard stands apart from the server, and its core from Fastify', async (t) => {
  const isGuard = (file) => GUARD.flat().some((entry) => file.startsWith(entry))
  t.strictSame(
    reachedFrom('plugins/auth.ts').filter((file) => !isGuard(file)),
    [],
  )
  const foreign = /from '(fastify|@fastify|kysely|ioredis|pg|node:fs)\b/
  t.strictSame(
    [...imports.keys()].filter(
      (file) => isGuard(file) && foreign.test(readFileSync(ROOT + file, 'utf8')),
    ),
    [],
  )
})
