// `npm run pack:auth -- <folder>`: packs this project's auth library, without the server, as the
// npm package coves-auth. It reads the compiled files in dist/. The package's files and
// dependencies are found by following imports from its entry points, so no list is kept by hand.
import { execSync } from 'node:child_process'
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { tmpdir } from 'node:os'
import { join, posix, resolve } from 'node:path'
import ts from 'typescript'
import { type DualEntry, toDeclarationFilePath } from './commonjs-entries.js'

interface ServerManifest {
  version: string
  engines: Record<string, string>
  exports: Record<string, DualEntry>
  dependencies: Record<string, string>
  optionalDependencies: Record<string, string>
}

const COMMAND = 'dist/src/auth/check/cli.js'
/**
 * The web frameworks that the coves-auth package lists as optional peer dependencies. They are
 * optional because the package imports only their types, and only in each framework's adapter.
 */
const OPTIONAL_PEERS = { fastify: '5.x', hono: '>=4' }

const server: ServerManifest = JSON.parse(readFileSync('package.json', 'utf8'))
const entries = buildAuthPackageExports()
const entryFiles = Object.values(entries).flatMap((entry) => [entry.import, entry.require])
const { files, packages } = collectImportedFilesAndPackages([
  COMMAND,
  ...entryFiles,
  ...entryFiles.map(toDeclarationFilePath),
])

const stage = mkdtempSync(join(tmpdir(), 'coves-auth-'))
try {
  for (const file of files) cpSync(file, join(stage, file))
  cpSync('docs/guard/manual.md', join(stage, 'README.md'))
  writeFileSync(
    join(stage, 'package.json'),
    JSON.stringify(createAuthPackageJson(packages), null, 2),
  )
  execSync('npm pack --silent', { cwd: stage })

  // Resolve the destination against INIT_CWD, the folder in which the user ran npm. The working
  // directory would be wrong, because npm changes it to the package's root.
  const name = `coves-auth-${server.version}.tgz`
  const destination = resolve(process.env.INIT_CWD ?? '.', process.argv[2] ?? '.', name)
  cpSync(join(stage, name), destination)
  console.log(destination)
} finally {
  rmSync(stage, { recursive: true })
}

/**
 * Returns the `exports` of the coves-auth package. They are the server package's exports under
 * `./auth`, with that prefix removed: `./auth/hono` becomes `./hono`, and `./auth` becomes `.`.
 */
function buildAuthPackageExports(): Record<string, DualEntry> {
  const authExports = Object.entries(server.exports).filter(([name]) => /^\.\/auth\b/.test(name))
  return Object.fromEntries(authExports.map(([name, entry]) => [name.replace('/auth', ''), entry]))
}

/**
 * Follows imports recursively from the given root files. Returns every local file that is reached,
 * including the root files, and the names of the npm packages that those files import.
 */
function collectImportedFilesAndPackages(roots: string[]): {
  files: Set<string>
  packages: Set<string>
} {
  const files = new Set(roots.map((path) => posix.normalize(path)))
  const packages = new Set<string>()
  // A Set's iterator also visits the members that are added during the loop.
  for (const file of files) {
    const { importedFiles } = ts.preProcessFile(readFileSync(file, 'utf8'), true, true)
    for (const { fileName: specifier } of importedFiles) {
      if (specifier.startsWith('.')) {
        const target = posix.join(posix.dirname(file), specifier)
        files.add(/\.d\.c?ts$/.test(file) ? toDeclarationFilePath(target) : target)
      } else if (!isBuiltin(specifier)) {
        packages.add(specifier.split('/', specifier.startsWith('@') ? 2 : 1).join('/'))
      }
    }
  }
  return { files, packages }
}

function createAuthPackageJson(imported: Set<string>): object {
  const dependencies = [...imported].filter((name) => !(name in OPTIONAL_PEERS)).sort()
  const unlisted = dependencies.filter((name) => !server.dependencies[name])
  if (unlisted.length > 0) {
    throw new Error(`The guard imports ${unlisted}, which package.json lacks in "dependencies"`)
  }
  const subpathTypes = Object.entries(entries)
    .filter(([name]) => name !== '.')
    .map(([name, entry]) => [name.slice('./'.length), [toDeclarationFilePath(entry.import)]])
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
    // TypeScript's "moduleResolution": "node" ignores `exports`, and reads `main` and
    // `typesVersions` instead.
    main: entries['.']?.import,
    typesVersions: { '*': Object.fromEntries(subpathTypes) },
    dependencies: Object.fromEntries(dependencies.map((name) => [name, server.dependencies[name]])),
    // List the native secp256k1 addon by hand. coves-auth loads it at run time in a way that
    // neither bundlers nor this script's scan of imports can detect.
    optionalDependencies: { secp256k1: server.optionalDependencies.secp256k1 },
    peerDependencies: OPTIONAL_PEERS,
    peerDependenciesMeta: Object.fromEntries(peers.map((name) => [name, { optional: true }])),
  }
}
