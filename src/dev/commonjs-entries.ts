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
 * Writes the `require` file of each such entry in the working folder's package.json, with its types.
 * The file only loads the ES module, as Node 20.19 can, so there is one copy of the code at run time.
 */
export function writeCommonJsEntries(): void {
  const { exports } = JSON.parse(readFileSync('package.json', 'utf8'))
  for (const entry of Object.values<string | DualEntry>(exports)) {
    if (typeof entry === 'string') continue
    const esModule = `'./${basename(entry.import)}'`
    const code = ['exports.__esModule = true', `Object.assign(exports, require(${esModule}))`]
    const types = [IGNORE_NEXT_LINE, `export * from ${esModule}`]
    // `export *` leaves the default export out, and tools that read the code must see it by name.
    if (/^export default /m.test(readFileSync(toTypesPath(entry.import), 'utf8'))) {
      code.push(`exports.default = require(${esModule}).default`)
      types.push(IGNORE_NEXT_LINE, `export { default } from ${esModule}`)
    }
    writeFileSync(entry.require, `${code.join('\n')}\n`)
    writeFileSync(toTypesPath(entry.require), `${types.join('\n')}\n`)
  }
}

/** Returns the path of a compiled file's type declarations: `a.d.ts` for `a.js`, `a.d.cts` for `a.cjs`. */
export function toTypesPath(path: string): string {
  return path.replace(/\.(c?)js$/, '.d.$1ts')
}
