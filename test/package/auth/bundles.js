import { cpSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import { run } from '../../helpers/install.js'
import { scratchFolder } from '../../helpers/stores.js'
import { OUTCOMES } from './runtimes.js'

const FORMS = {
  ESM: { format: 'esm' },
  'ESM, split': { format: 'esm', splitting: true },
  'ESM, split and minified': { format: 'esm', splitting: true, minify: true },
  'ESM, minified': { format: 'esm', minify: true },
  CommonJS: { format: 'cjs' },
  'CommonJS, minified': { format: 'cjs', minify: true },
}

const WITH_FASTIFY = `
  import auth from 'coves-auth'
  import { startTestNetwork } from 'coves-auth/testing'
  import Fastify from 'fastify'
  startTestNetwork().then(async (network) => {
    const [app, did, lxm] = [Fastify(), 'did:web:a.test', 'com.example.ping']
    await app.register(auth, { did, plcUrl: network.plcUrl })
    app.get('/xrpc/' + lxm, { config: { auth: 'required' } }, async ({ auth }) => auth.kind)
    const authorization = 'Bearer ' + network.user('alice').serviceToken({ aud: did, lxm })
    const { body } = await app.inject({ url: '/xrpc/' + lxm, headers: { authorization } })
    console.log(body, app.hasPlugin('coves-appview/auth'))
    await Promise.all([app.close(), network.close()])
  })`
/** Fastify itself needs this line in an ES module bundle. */
const DEFINE_REQUIRE =
  "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);"

/** Bundles a program into a folder that has no node_modules, and returns the folder and the file. */
async function bundle(t, stdin, options) {
  const outdir = scratchFolder(t)
  const ending = options.format === 'esm' ? '.mjs' : '.cjs'
  const common = { bundle: true, platform: 'node', logLevel: 'error' }
  await build({ ...common, ...options, stdin, outdir, outExtension: { '.js': ending } })
  return { outdir, file: `stdin${ending}` }
}

export async function checkBundles(t, { root, alone }) {
  const contents = readFileSync(new URL('programs/journey.mjs', import.meta.url), 'utf8')
  for (const [name, options] of Object.entries(FORMS)) {
    const { outdir, file } = await bundle(t, { contents, resolveDir: alone }, options)
    const start = async (cwd) => JSON.parse(await run([process.execPath, file], { cwd }))
    const { outcomes, warnings } = await start(outdir)
    t.strictSame(outcomes, OUTCOMES, `${name}, with no node_modules`)
    t.match([warnings.length, ...warnings], [1, /secp256k1/], 'it warns once')

    const beside = join(alone, name)
    cpSync(outdir, beside, { recursive: true })
    t.strictSame(await start(beside), { outcomes: OUTCOMES, warnings: [] }, 'beside secp256k1')
  }

  for (const options of [{ format: 'esm', banner: { js: DEFINE_REQUIRE } }, { format: 'cjs' }]) {
    const { outdir, file } = await bundle(t, { contents: WITH_FASTIFY, resolveDir: root }, options)
    const printed = await run([process.execPath, file], { cwd: outdir })
    t.equal(printed, 'service true\n', `with Fastify, as ${options.format}`)
  }
}
