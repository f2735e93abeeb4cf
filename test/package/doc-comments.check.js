// What an editor shows of the two packages: every export has a doc comment, and every example compiles.
import { readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import ts from 'typescript'
import { CHECKOUT } from '../helpers/install.js'
import { scratchFolder } from '../helpers/stores.js'
import { compile } from './auth/compiler.js'
import { readJson } from './auth/project.js'

const { exports } = readJson(CHECKOUT, 'package.json')
/** The declarations of each named entry, under both packages' names for it. */
const paths = {}
for (const [subpath, entry] of Object.entries(exports)) {
  const file = entry?.import ?? entry ?? ''
  if (!file.endsWith('.js')) continue
  const name = join('coves-appview', subpath)
  const types = [join(CHECKOUT, file.replace(/\.js$/, '.d.ts'))]
  paths[name] = types
  paths[name.replace('coves-appview/auth', 'coves-auth')] = types
}
const entryFiles = [...new Set(Object.values(paths).flat())]

/** Returns the code of each `@example` in a source file. It must be one fenced `ts` block. */
function findExamples(path) {
  const source = readFileSync(join(CHECKOUT, path), 'utf8').replace(/^ *\*(?!\/) ?/gm, '')
  return source
    .split(/^@example\b/m)
    .slice(1)
    .map((text) => /^```ts\n(.+?)^```/ms.exec(text.split('*/\n')[0])?.[1])
}

// The folder's node_modules is the checkout's, so that examples can import frameworks.
const cwd = scratchFolder(t)
symlinkSync(join(CHECKOUT, 'node_modules'), join(cwd, 'node_modules'))
const examples = ['src', 'plugins', 'routes']
  .flatMap((top) =>
    readdirSync(join(CHECKOUT, top), { recursive: true }).map((path) => join(top, path)),
  )
  .filter((path) => path.endsWith('.ts'))
  .flatMap((path) => findExamples(path).map((code, index) => ({ path, index, code })))
const files = examples.map(({ path, index, code = '' }) => {
  const file = join(cwd, `${path.replaceAll('/', '_')}.${index}.mts`)
  writeFileSync(file, code)
  return file
})
const options = { module: 'nodenext', noEmit: true, paths }
const { program, complaints } = compile(cwd, [...files, ...entryFiles], options)
const checker = program.getTypeChecker()

/** Every export of every entry, as the symbol that its own file declares. */
const exported = entryFiles
  .flatMap((file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))),
  )
  .map((symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol,
  )

t.test('every example compiles', async (t) => {
  for (const { path, code } of examples) {
    t.match(code, /from 'coves-(auth|appview)/, `${path}: a ts block with its imports`)
  }
  t.equal(complaints, '')
})

t.test('every public export has a doc comment', async (t) => {
  const undocumented = exported.filter(
    (symbol) => symbol.getDocumentationComment(checker).length === 0,
  )
  t.strictSame([...new Set(undocumented.map(({ name }) => name))], [])
})

t.test('the main exports have an example', async (t) => {
  for (const name of [
    'createAuth',
    'createServiceToken',
    'protect',
    'redisStore',
    'startTestNetwork',
    'buildApp',
  ]) {
    const symbols = exported.filter((symbol) => symbol.name === name)
    const hasExample = (symbol) =>
      symbol.getJsDocTags(checker).some((tag) => tag.name === 'example')
    t.ok(symbols.length > 0 && symbols.every(hasExample), name)
  }
})
