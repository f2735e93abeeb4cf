// Lets CommonJS projects use the package's entry points, which are ES modules.
import { readFileSync, writeFileSync } from 'node:fs'
import { basename } from 'node:path'

/** An entry in a package's `exports` that has one file for `import` and one for `require`. */
export interface DualEntry {
  import: string
  require: string
}

const IGNORE_NEXT_LINE =
  '// @ts-ignore With "module": "node16", TypeScript does not know that Node can require an ES module.'

/**
 * Writes a CommonJS file and its type declarations for each entry in package.json's `exports` that
 * has a `require` path. Each file only calls `require` on the entry's ES module, which works since
 * Node 20.19. CommonJS and ESM users therefore share one copy of the code.
 */
export function writeCommonJsEntries(): void {
  const { exports } = JSON.parse(readFileSync('package.json', 'utf8'))
  for (const entry of Object.values<string | DualEntry | null>(exports)) {
    if (entry === null || typeof entry === 'string') continue
    const esModule = `'./${basename(entry.import)}'`
    const code = ['exports.__esModule = true', `Object.assign(exports, require(${esModule}))`]
    const types = [IGNORE_NEXT_LINE, `export * from ${esModule}`]
    // Re-export a default export explicitly. In the type declarations, `export *` omits it. In the
    // CommonJS file, tools that find exports by reading the source need to see `exports.default`.
    if (/^export default /m.test(readFileSync(toDeclarationFilePath(entry.import), 'utf8'))) {
      code.push(`exports.default = require(${esModule}).default`)
      types.push(IGNORE_NEXT_LINE, `export { default } from ${esModule}`)
    }
    writeFileSync(entry.require, `${code.join('\n')}\n`)
    writeFileSync(toDeclarationFilePath(entry.require), `${types.join('\n')}\n`)
  }
}

/**
 * Returns the path of a compiled file's type declarations: `a.d.ts` for `a.js`, `a.d.cts` for
 * `a.cjs`.
 */
export function toDeclarationFilePath(path: string): string {
  return path.replace(/\.(c?)js$/, '.d.$1ts')
}
