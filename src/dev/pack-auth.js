// `npm run pack:auth -- <folder>`: packs the guard alone, as coves-auth. Its files and its
// dependencies are whatever its entry points import, so there is no list to keep.
import { execSync } from 'node:child_process'
import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import ts from 'typescript'

const server = JSON.parse(readFileSync('package.json', 'utf8'))
const ENTRY_POINTS = {
  '.': server.exports['./auth'],
  './core': server.exports['./auth/core'],
  './redis': server.exports['./auth/redis'],
  './testing': server.exports['./testing'],
}

// npm runs a script in the package's folder. INIT_CWD is where the user was.
const destination = resolve(process.env.INIT_CWD ?? '.', process.argv[2] ?? '.')
const stage = mkdtempSync(join(tmpdir(), 'coves-auth-'))
try {
  const imported = [...compile()]
  writeFileSync(join(stage, 'package.json'), JSON.stringify(manifest(imported), null, 2))
  copyFileSync('docs/guard/manual.md', join(stage, 'README.md'))
  execSync('npm pack --silent', { cwd: stage })
  const name = `coves-auth-${server.version}.tgz`
  mkdirSync(destination, { recursive: true })
  copyFileSync(join(stage, name), join(destination, name))
  console.log(join(destination, name))
} catch (error) {
  console.error(error.message)
  process.exitCode = 1
} finally {
  rmSync(stage, { recursive: true })
}

/** Compiles the entry points as `npm run build` does. Returns the packages that the output names. */
function compile() {
  const { config } = ts.readConfigFile('tsconfig.json', ts.sys.readFile)
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, resolve('.'))
  const sources = Object.values(ENTRY_POINTS).map((path) =>
    resolve(path.replace(/^\.\/dist\/(.+)\.js$/, '$1.ts')),
  )
  const folders = { outDir: join(stage, 'dist') }
  const program = ts.createProgram(sources, { ...options, ...folders, noEmitOnError: true })
  const packages = new Set()
  const { diagnostics } = program.emit(undefined, (path, text) => {
    ts.sys.writeFile(path, text)
    for (const { fileName } of ts.preProcessFile(text, true, true).importedFiles) {
      if (fileName.startsWith('.') || isBuiltin(fileName)) continue
      packages.add(/^(@[^/]+\/)?[^/]+/.exec(fileName)[0])
    }
  })
  if (diagnostics.length > 0) {
    throw new Error(ts.formatDiagnostics(diagnostics, ts.createCompilerHost(options)))
  }
  return packages
}

function manifest(imported) {
  const { secp256k1 } = server.optionalDependencies
  const own = imported.filter((name) => name !== 'fastify' && name !== 'secp256k1').sort()
  const unlisted = own.filter((name) => !server.dependencies[name])
  if (unlisted.length > 0) throw new Error(`The guard imports ${unlisted}: not in dependencies`)
  const typesOf = (path) => path.replace(/\.js$/, '.d.ts')
  const exports = Object.entries(ENTRY_POINTS).map(([name, path]) => [
    name,
    { types: typesOf(path), default: path },
  ])
  return {
    name: 'coves-auth',
    version: server.version,
    description: 'Verifies atproto service, OAuth and session tokens in any Node service',
    type: 'module',
    engines: server.engines,
    files: ['dist'],
    exports: { ...Object.fromEntries(exports), './package.json': './package.json' },
    dependencies: Object.fromEntries(own.map((name) => [name, server.dependencies[name]])),
    // Loaded by a path that bundlers do not follow, and nor does the search above.
    optionalDependencies: { secp256k1 },
    peerDependencies: { fastify: '5.x' },
    peerDependenciesMeta: { fastify: { optional: true } },
  }
}
