import { cpSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { CHECKOUT, run } from '../../helpers/install.js'
import { compile } from './compiler.js'
import { ENTRIES, linkPackages } from './project.js'

/** Each row is a `moduleResolution`, a `module`, and the kinds of file that are tried with them. */
const SETUPS = [
  ['node', 'commonjs', ['cts']],
  ['node', 'esnext', ['mts']],
  ['node16', 'node16', ['cts', 'mts']],
  ['nodenext', 'nodenext', ['cts', 'mts']],
  ['bundler', 'preserve', ['cts', 'mts']],
]

export async function checkTypes(t, { tarball, alone, apps, examples }) {
  const attw = [join(CHECKOUT, 'node_modules/.bin/attw'), tarball, '--format', 'ascii']
  t.match(await run(attw).catch(({ stdout }) => stdout), /No problems found/, 'arethetypeswrong')

  for (const [moduleResolution, module, endings] of SETUPS) {
    const cwd = join(apps, `${moduleResolution}-${module}`)
    mkdirSync(cwd)
    const files = endings.map((ending) => join(cwd, `typed.${ending}`))
    for (const file of files) cpSync(new URL('programs/typed.ts', import.meta.url), file)
    // With `module: preserve` the compiler leaves imports for a bundler, so only its ES module runs.
    const runnable = module === 'preserve' ? ['mts'] : endings
    const { program, complaints } = compile(cwd, files, {
      moduleResolution,
      module,
      esModuleInterop: true,
    })
    t.equal(complaints, '', `${moduleResolution}, ${module}: it compiles`)
    program.emit()
    for (const file of runnable.map((ending) => `typed.${ending.replace('t', 'j')}`)) {
      const printed = await run([process.execPath, file], { cwd })
      t.equal(printed, 'oauth oauth oauth ES256 function\n', `${file} runs`)
    }
  }

  const released = join(apps, 'released.mts')
  cpSync(join(CHECKOUT, 'test/fixtures/program-0.3.0.mts'), released)
  const nodeNext = { module: 'nodenext', noEmit: true }
  t.equal(compile(apps, [released], nodeNext).complaints, '', 'a program for 0.3.0 compiles')

  const scripts = examples.map(({ file }) => join(apps, file))
  const asJs = { ...nodeNext, allowJs: true, checkJs: true, noImplicitAny: false }
  t.equal(compile(apps, scripts, asJs).complaints, '', "the manual's examples are well typed")

  const imports = Object.keys(ENTRIES).filter((entry) => !/^coves-auth(\/hono)?$/.test(entry))
  const bare = join(alone, 'bare.mts')
  writeFileSync(bare, imports.map((entry) => `import '${entry}'\n`).join(''))
  linkPackages(CHECKOUT, alone, ['@types/node'])
  const { complaints } = compile(alone, [bare], nodeNext)
  t.equal(complaints, '', "only the entries for Fastify and Hono need a framework's types")
}
