import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { CHECKOUT, install, run, SHELL_ENV, startServing } from '../helpers/install.js'
import { freePort } from '../helpers/loopback.js'
import { scratchFolder } from '../helpers/stores.js'
import { Reference } from '../interop/support/reference.js'

const PING = 'com.example.ping'
const reference = await new Reference().start(t)
const examplesIn = (page) =>
  [...readFileSync(CHECKOUT + page, 'utf8').matchAll(/```ts\n(.+?)```/gs)].map(([, code]) => code)

const sources = {
  async 'npm pack'(t) {
    const folder = scratchFolder(t)
    const output = await run(['npm', 'pack', '--pack-destination', folder], { cwd: CHECKOUT })
    return join(folder, output.trim().split('\n').at(-1))
  },
  async 'a git URL'() {
    const commit = await run(['git', 'rev-parse', 'HEAD'], { cwd: CHECKOUT })
    return `git+${pathToFileURL(CHECKOUT)}#${commit.trim()}`
  },
}

for (const [name, source] of Object.entries(sources)) {
  t.test(`installed from ${name}, the README's lines guard a route`, async (t) => {
    const cwd = await install(t, await source(t), 'fastify', 'typescript@5.9', '@types/node@20')
    // Only the addresses change: the reference network is on loopback.
    const local = `plcUrl: '${reference.plcUrl}', allowPrivateNetwork: true`
    const example = examplesIn('README.md')[0]
      .replace('Fastify()', 'Fastify({ logger: true })')
      .replace(/\bdid: 'did:web:/, `${local}, $&`)
      .replace('port: 3000', `host: '127.0.0.1', port: ${await freePort()}`)
    const examples = [example, ...examplesIn('docs/plugin.md')]
    const files = examples.map((_, index) => `example${index}.mts`)
    for (const [index, file] of files.entries()) writeFileSync(join(cwd, file), examples[index])
    const tsc = ['node_modules/.bin/tsc', '--strict', '--module', 'nodenext', ...files]
    t.equal(await run(tsc, { cwd }).catch(({ stdout }) => stdout), '', 'the examples compile')

    const { server } = await startServing(t, [process.execPath, 'example0.mjs'], {
      cwd,
      env: SHELL_ENV,
    })
    const ping = (token) =>
      server.send(`/xrpc/${PING}`, {
        method: 'POST',
        headers: token && { authorization: `Bearer ${token}` },
      })
    const { agent, did, token: session } = await reference.signUp()
    const aud = 'did:web:feed.example#bsky_fg'
    const { token } = (await agent.com.atproto.server.getServiceAuth({ aud, lxm: PING })).data
    t.has(await ping(), { status: 401 })
    t.has(await ping(token), { status: 200, body: { did } })
    t.has(await ping(token), { status: 401 }, 'a replay')
    t.has(await ping(session), { status: 200, body: { did } })
  })
}
