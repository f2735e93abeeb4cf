import { readFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { publint } from 'publint'
import { CHECKOUT, install, run } from '../../helpers/install.js'
import { ENTRIES, MANUAL, readJson, weigh } from './project.js'

const COMPILED = /^dist\/(plugins\/auth|src\/(auth|lib)\/.+)\.(c?js|d\.c?ts)$/

export async function checkContents(t, { tarball, alone }) {
  t.equal(basename(tarball), `coves-auth-${readJson(CHECKOUT, 'package.json').version}.tgz`)
  const installed = join(alone, 'node_modules/coves-auth')
  const listing = await run(['tar', '-tzf', tarball])
  const files = listing.match(/(?<=^package\/).+/gm)
  t.strictSame(
    files.filter((path) => !COMPILED.test(path)).sort(),
    ['README.md', 'package.json'],
    'it has nothing of the server',
  )
  const read = (...path) => readFileSync(join(...path), 'utf8')
  const isAsBuilt = (path) => read(installed, path) === read(CHECKOUT, path)
  t.ok(files.filter((path) => COMPILED.test(path)).every(isAsBuilt), 'it has the files of dist/')
  t.equal(read(installed, 'README.md'), read(CHECKOUT, MANUAL))
  const lint = await publint({ pkgDir: installed, pack: false, strict: true, level: 'warning' })
  t.strictSame(lint.messages, [], 'publint')

  const isFramework = (path) => /\/(fastify|express|hono|xrpc-server|ioredis|redis)$/.test(path)
  t.strictSame((await weigh(alone)).packages.filter(isFramework), [], 'it installs no framework')

  const code = `
    import { createRequire } from 'node:module'
    const require = createRequire(process.cwd() + '/')
    const facts = []
    for (const entry of ${JSON.stringify(Object.keys(ENTRIES))}) {
      const required = require(entry)
      for (const [name, value] of Object.entries(await import(entry))) {
        facts.push(entry + ' ' + name + ': ' + (required[name] === value ? typeof value : 'differs'))
      }
    }
    console.log(JSON.stringify(facts))`
  const command = [process.execPath, '--input-type=module', '--eval', code]
  const facts = JSON.parse(await run(command, { cwd: alone }))
  t.strictSame(
    facts.filter((fact) => fact.endsWith('differs')),
    [],
    'import and require give one copy of the code',
  )
  const released = readJson(CHECKOUT, 'test/fixtures/surface-0.3.0.json')
    .exports.map((fact) => fact.replace(/^coves-appview(\/auth|(?=\/testing))/, 'coves-auth'))
    .filter((fact) => fact.startsWith('coves-auth'))
  const current = Object.entries(ENTRIES).map(([entry, name]) => `${entry} ${name}: function`)
  for (const fact of new Set([...released, ...current])) t.ok(facts.includes(fact), fact)
}

/** Both packages are weighed together with Fastify, as a user would install them. */
export async function checkWeight(t, { weight: ours }) {
  const peer = await weigh(await install(t, 'fastify', '@fastify/jwt'))
  const megabytes = `${ours.megabytes.toFixed(1)} MB beside ${peer.megabytes.toFixed(1)}`
  t.ok(ours.megabytes <= 2 * peer.megabytes, megabytes)
  const packages = `${ours.packages.length} packages beside ${peer.packages.length}`
  t.ok(ours.packages.length <= peer.packages.length + 5, packages)
}
