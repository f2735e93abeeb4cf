// @ts-check
// `npm run build`: compiles what has changed into dist/. Its arguments go to tsc.
// It is JavaScript because it runs before anything is compiled.
import { spawnSync } from 'node:child_process'
import { chmodSync, existsSync, readdirSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { InvalidLexiconError, writeLexiconTypes } from './lexicon-types.js'

const BUILD_INFO = 'dist/.tsbuildinfo'
const OUTPUT_ENDING = /\.(c?js|d\.c?ts|js\.map)$/

/** tsc removes nothing, so the output of a moved or deleted file would stay and be packed. */
function removeStaleOutput() {
  if (!existsSync('dist')) return
  for (const path of readdirSync('dist', { recursive: true, encoding: 'utf8' })) {
    if (!OUTPUT_ENDING.test(path)) continue
    const source = path.replace(OUTPUT_ENDING, '.ts')
    if (!existsSync(source)) rmSync(join('dist', path))
  }
}

try {
  writeLexiconTypes()
} catch (error) {
  if (!(error instanceof InvalidLexiconError)) throw error
  console.error(error.message)
  process.exit(1)
}
removeStaleOutput()
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
const flags = ['--incremental', '--tsBuildInfoFile', BUILD_INFO, ...process.argv.slice(2)]
const { status } = spawnSync(process.execPath, [tsc, ...flags], { stdio: 'inherit' })
if (status !== 0) process.exit(status ?? 1)
// npx marks the command as executable only the first time that it runs it.
chmodSync('dist/src/cli.js', 0o755)
// The path is computed, so that the type checker does not look for a file that this script writes.
const commonJs = await import(
  new URL('../../dist/src/dev/commonjs-entries.js', import.meta.url).href
)
commonJs.writeCommonJsEntries()
