import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { examplesIn } from '../../helpers/examples.js'
import { CHECKOUT, run } from '../../helpers/install.js'
import { scratchFolder } from '../../helpers/stores.js'
import { Reference } from '../../interop/support/reference.js'

export const MANUAL = 'docs/guard/manual.md'
/** Where `npm run ready` in test/package installs the runtimes, tools and older frameworks. */
export const TOOLS = join(CHECKOUT, 'test/package')
/** Each entry of coves-auth, and a function that it exports. */
export const ENTRIES = {
  'coves-auth': 'default',
  'coves-auth/core': 'createAuth',
  'coves-auth/redis': 'redisStore',
  'coves-auth/express': 'protect',
  'coves-auth/hono': 'protect',
  'coves-auth/xrpc-server': 'protect',
  'coves-auth/testing': 'startTestNetwork',
}

export const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'))

/** Returns the manual's shell command that starts with these words. */
export function findCommand(start) {
  return examplesIn(MANUAL)
    .find(({ code }) => code.startsWith(start))
    .code.trim()
}

/** Makes packages that are installed in one folder importable from another, which saves an install. */
export function linkPackages(from, to, names) {
  for (const name of names) {
    const link = join(to, 'node_modules', name)
    mkdirSync(dirname(link), { recursive: true })
    symlinkSync(join(from, 'node_modules', name), link)
  }
}

/** Resolves to the size of what npm has installed in a folder, and the packages' names. */
export async function weigh(cwd) {
  const { packages } = readJson(cwd, 'node_modules/.package-lock.json')
  const kilobytes = Number.parseInt(await run(['du', '-sk', 'node_modules'], { cwd }), 10)
  return { megabytes: kilobytes / 1024, packages: Object.keys(packages) }
}

/**
 * Packs coves-auth and installs it as its manual says, in `root`. Two more folders are returned:
 * `alone` has the package with no framework, and `apps` has every framework and the manual's files.
 */
export async function installGuard(t) {
  const [root, alone] = [scratchFolder(t), scratchFolder(t)]
  const reference = new Reference().start(t)
  // `npm run pack:auth` would build first, and so rewrite dist/ under the other checks.
  const pack = [process.execPath, 'dist/src/dev/pack-auth.js', root]
  const tarball = (await run(pack, { cwd: CHECKOUT })).trim()
  cpSync(tarball, join(alone, basename(tarball)))
  for (const cwd of [root, alone]) writeFileSync(join(cwd, 'package.json'), '{"private": true}')
  await Promise.all([
    run(['bash', '-c', findCommand('npm install')], { cwd: root }),
    run(['npm', 'install', tarball], { cwd: alone }),
  ])
  const weight = await weigh(root)

  const apps = join(root, 'apps')
  linkPackages(CHECKOUT, root, ['hono'])
  linkPackages(CHECKOUT, apps, ['@hono/node-server', '@atproto/xrpc-server', 'express', 'ioredis'])
  linkPackages(CHECKOUT, apps, ['@types/node', '@types/express'])
  const examples = examplesIn(MANUAL).filter(({ file }) => file)
  for (const { file, code } of examples) writeFileSync(join(apps, file), code)
  return { tarball, root, alone, apps, weight, examples, reference: await reference }
}
