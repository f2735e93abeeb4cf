// @ts-check
// `npm run build`: compiles what has changed into dist/. Its arguments go to tsc.
// It is JavaScript because it runs before anything is compiled.
import { spawnSync } from 'node:child_process'
import { chmodSync, existsSync, readdirSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { InvalidLexiconError, writeLexiconTypesIfChanged } from './lexicon-types.js'

const BUILD_INFO = 'dist/.tsbuildinfo'
const OUTPUT_ENDING = /\.(c?js|d\.c?ts|js\.map)$/

/**
 * Deletes the compiled files in dist/ whose source file no longer exists. tsc never deletes its
 * output, so those files would otherwise end up in the published package.
 */
function deleteDistFilesWithoutSource() {
  if (!existsSync('dist')) return
  for (const path of readdirSync('dist', { recursive: true, encoding: 'utf8' })) {
    if (!OUTPUT_ENDING.test(path)) continue
    const source = path.replace(OUTPUT_ENDING, '.ts')
    if (!existsSync(source)) rmSync(join('dist', path))
  }
}

try {
  writeLexiconTypesIfChanged()
} catch (error) {
  if (!(error instanceof InvalidLexiconError)) throw error
  console.error(error.message)
  process.exit(1)
}
deleteDistFilesWithoutSource()
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
const flags = ['--incremental', '--tsBuildInfoFile', BUILD_INFO, ...process.argv.slice(2)]
const { status } = spawnSync(process.execPath, [tsc, ...flags], { stdio: 'inherit' })
if (status !== 0) process.exit(status ?? 1)
// Make the CLI's file executable. tsc creates the file without that permission, and npx adds the
// permission only the first time that it runs the CLI, so a rebuilt file would lack it.
chmodSync('dist/src/cli.js', 0o755)
// Import by a computed path, so that the type checker does not try to resolve it. The imported file
// does not exist until this build script has run tsc.
const commonJs = await import(
  new URL('../../dist/src/dev/commonjs-entries.js', import.meta.url).href
)
commonJs.writeCommonJsEntries()
