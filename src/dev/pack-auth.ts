// `npm run pack:auth -- <folder>`: packs the guard alone, as coves-auth, from the built dist/. Its
// files and dependencies are whatever its entry points import, so there is no list to keep.
import { execSync } from 'node:child_process'
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { tmpdir } from 'node:os'
import { join, posix, resolve } from 'node:path'
import ts from 'typescript'
import { type DualEntry, toTypesPath } from './commonjs-entries.js'

interface ServerManifest {
  version: string
  engines: Record<string, string>
  exports: Record<string, DualEntry>
  dependencies: Record<string, string>
  optionalDependencies: Record<string, string>
}

const COMMAND = 'dist/src/auth/check/cli.js'
/** The guard imports only the types of these frameworks, and only in the entry for each. */
const OPTIONAL_PEERS = { fastify: '5.x', hono: '>=4' }

const server: ServerManifest = JSON.parse(readFileSync('package.json', 'utf8'))
const entries = findGuardEntries()
const entryFiles = Object.values(entries).flatMap((entry) => [entry.import, entry.require])
const { files, packages } = followImports([COMMAND, ...entryFiles, ...entryFiles.map(toTypesPath)])

const stage = mkdtempSync(join(tmpdir(), 'coves-auth-'))
try {
  for (const file of files) cpSync(file, join(stage, file))
  cpSync('docs/guard/manual.md', join(stage, 'README.md'))
  writeFileSync(join(stage, 'package.json'), JSON.stringify(createManifest(packages), null, 2))
  execSync('npm pack --silent', { cwd: stage })

  // npm runs a script in the package's folder. INIT_CWD is the folder that the user was in.
  const name = `coves-auth-${server.version}.tgz`
  const destination = resolve(process.env.INIT_CWD ?? '.', process.argv[2] ?? '.', name)
  cpSync(join(stage, name), destination)
  console.log(destination)
} finally {
  rmSync(stage, { recursive: true })
}

/** Returns the server's exports under `./auth`, named as coves-auth names them. */
function findGuardEntries(): Record<string, DualEntry> {
  const guardExports = Object.entries(server.exports).filter(([name]) => /^\.\/auth\b/.test(name))
  return Object.fromEntries(guardExports.map(([name, entry]) => [name.replace('/auth', ''), entry]))
}

/** Returns these files and all that they import, directly or not, and the packages that they name. */
function followImports(roots: string[]): { files: Set<string>; packages: Set<string> } {
  const files = new Set(roots.map((path) => posix.normalize(path)))
  const packages = new Set<string>()
  // A Set's iterator also visits the members that are added during the loop.
  for (const file of files) {
    const { importedFiles } = ts.preProcessFile(readFileSync(file, 'utf8'), true, true)
    for (const { fileName: specifier } of importedFiles) {
      if (specifier.startsWith('.')) {
        const target = posix.join(posix.dirname(file), specifier)
        files.add(/\.d\.c?ts$/.test(file) ? toTypesPath(target) : target)
      } else if (!isBuiltin(specifier)) {
        packages.add(specifier.split('/', specifier.startsWith('@') ? 2 : 1).join('/'))
      }
    }
  }
  return { files, packages }
}

function createManifest(imported: Set<string>): object {
  const dependencies = [...imported].filter((name) => !(name in OPTIONAL_PEERS)).sort()
  const unlisted = dependencies.filter((name) => !server.dependencies[name])
  if (unlisted.length > 0) {
    throw new Error(`The guard imports ${unlisted}, which package.json lacks in "dependencies"`)
  }
  const subpathTypes = Object.entries(entries)
    .filter(([name]) => name !== '.')
    .map(([name, entry]) => [name.slice('./'.length), [toTypesPath(entry.import)]])
  const peers = Object.keys(OPTIONAL_PEERS)
  return {
    name: 'coves-auth',
    version: server.version,
    description: 'Verifies atproto service, OAuth and session tokens in any Node service',
    type: 'module',
    engines: server.engines,
    bin: { 'coves-auth': COMMAND },
    files: ['dist'],
    exports: { ...entries, './package.json': './package.json' },
    // TypeScript's "moduleResolution": "node" ignores `exports`, and reads these two instead.
    main: entries['.']?.import,
    typesVersions: { '*': Object.fromEntries(subpathTypes) },
    dependencies: Object.fromEntries(dependencies.map((name) => [name, server.dependencies[name]])),
    // The guard loads this addon in a way that neither bundlers nor `followImports` can follow.
    optionalDependencies: { secp256k1: server.optionalDependencies.secp256k1 },
    peerDependencies: OPTIONAL_PEERS,
    peerDependenciesMeta: Object.fromEntries(peers.map((name) => [name, { optional: true }])),
  }
}
