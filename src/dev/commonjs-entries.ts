// Lets CommonJS projects use the package's entry points, which are ES modules.
import { readFileSync, writeFileSync } from 'node:fs'
import { basename } from 'node:path'

/** An entry in a package's `exports` that has one file for `import` and one for `require`. */
export interface DualEntry {
  import: string
  require: string
}

/**
 * Writes the `require` file of each such entry in the working folder's package.json, with its types.
 * The file only loads the ES module, as Node 20.19 can, so there is one copy of the code at run time.
 */
export function writeCommonJsEntries(): void {
  const { exports } = JSON.parse(readFileSync('package.json', 'utf8'))
  for (const entry of Object.values<string | DualEntry>(exports)) {
    if (typeof entry === 'string') continue
    const specifier = `./${basename(entry.import)}`
    writeFileSync(entry.require, `module.exports = require('${specifier}')\n`)

    const reexports = [`export * from '${specifier}'`]
    const declarations = readFileSync(toTypesPath(entry.import), 'utf8')
    if (/^export default /m.test(declarations)) {
      reexports.push(`export { default } from '${specifier}'`)
    }
    const ignore =
      '// @ts-ignore Under "module": "node16", TypeScript forbids what Node now allows.'
    writeFileSync(
      toTypesPath(entry.require),
      reexports.map((line) => `${ignore}\n${line}\n`).join(''),
    )
  }
}

/** Returns the path of a compiled file's type declarations: `a.d.ts` for `a.js`, `a.d.cts` for `a.cjs`. */
export function toTypesPath(path: string): string {
  return path.replace(/\.(c?)js$/, '.d.$1ts')
}
