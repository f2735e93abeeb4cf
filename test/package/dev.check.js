import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { examplesIn } from '../helpers/examples.js'
import { CHECKOUT, copyOfCheckout, run, SHELL_ENV, startServing } from '../helpers/install.js'
import { eventually, freePort } from '../helpers/loopback.js'

const cwd = copyOfCheckout(t)
const env = {
  PATH: SHELL_ENV.PATH,
  HOME: SHELL_ENV.HOME,
  PORT: await freePort(),
  PLC_DIRECTORY_URL: `http://127.0.0.1:${await freePort()}`,
}
const read = (file) => readFileSync(join(cwd, file), 'utf8')

function write(file, text) {
  mkdirSync(dirname(join(cwd, file)), { recursive: true })
  writeFileSync(join(cwd, file), text)
}

/** Applies a diff in which each added line follows the line that it goes after. */
function patched(text, diff) {
  for (const [, before, added] of diff.matchAll(/^ (.+)\n\+(.+)$/gm)) {
    text = text.replace(before, `${before}\n${added}`)
  }
  return text
}

const dev = await startServing(t, ['npm', 'run', 'dev'], { cwd, env })
const { server } = dev

/** Makes a change, and waits until the watcher prints this. */
async function after(change, pattern = /^curl /m) {
  const from = dev.output.length
  change()
  await eventually(() => pattern.test(dev.output.slice(from)), 60_000)
}

await eventually(() => /^curl /m.test(dev.output))
const bob = (await run(['npm', 'run', '--silent', 'token', '--', 'bob'], { cwd, env })).trim()
await server.ok('create', bob, { name: 'mine' })

t.test('a compile error leaves the last build serving', async (t) => {
  const source = read('routes/index.ts')
  await after(() => write('routes/index.ts', `${source}nonsense(`), /does not compile/)
  t.match(dev.output, /routes\/index\.ts.*error TS/)
  t.has(await server.call('getSession', bob), { status: 200 })
  await after(() => write('routes/index.ts', source))
})

t.test("the docs' route is served once it is saved, and its test passes", async (t) => {
  const examples = examplesIn('docs/contributing/development.md').filter(({ file }) => file)
  for (const { file, language, code } of examples) {
    write(file, language === 'diff' ? patched(read(file), code) : code)
  }
  const headers = { authorization: `Bearer ${bob}` }
  const greet = () => server.send('/xrpc/social.coves.community.greet?place=Coves', { headers })
  const greeting = async () => (await greet().catch(() => undefined))?.body.greeting
  t.match(await eventually(greeting, 60_000), /^Welcome to Coves, did:plc:/)
  for (const folder of ['test/helpers', 'test/surface']) {
    cpSync(join(CHECKOUT, folder), join(cwd, folder), { recursive: true })
  }
  t.match(await run([process.execPath, examples.at(-1).file], { cwd }), /^ok 1 /m)
})

t.test('a faulty lexicon is named, and the watcher outlives the server', async (t) => {
  const file = 'lexicons/social/coves/community/get.json'
  const lexicon = read(file)
  await after(() => write(file, '{'), /^lexicons\S+get\.json is not valid JSON.*\nThe server has/m)
  await after(() => write(file, lexicon))
  t.has(await server.call('update', bob, { community: 'mine' }), { status: 200 })
})

t.test('a lexicon that no longer fits its route stops the compile', async (t) => {
  const file = 'lexicons/social/coves/community/subscribe.json'
  const lexicon = read(file)
  const changed = lexicon
    .replace('"contentVisibility"', '"depth"')
    .replaceAll('"existing"', '"old"')
  await after(() => write(file, changed), /does not compile/)
  t.match(dev.output, /subscribe\.ts.*error TS.*contentVisibility/, 'the input is checked')
  t.match(dev.output, /error TS.*'existing' does not exist/, 'the output is checked')
  await after(() => write(file, lexicon), /Compiling…[\s\S]*^curl /m)
})

t.test('a change to .env takes effect', async (t) => {
  await after(() => write('.env', 'INSTANCE_DID=did:web:changed.test\n'))
  t.equal((await server.send('/')).body.did, 'did:web:changed.test')
})

t.test('Ctrl-C leaves nothing running', async (t) => {
  process.kill(-dev.child.pid, 'SIGINT')
  // It closes once no process holds its output.
  await dev.closed
  await t.rejects(fetch(server.url), 'fetch failed')
})

t.test('nor does a signal to npm alone', async (t) => {
  const { child, closed } = await startServing(t, ['npm', 'run', 'dev'], { cwd, env })
  child.kill('SIGTERM')
  await closed
  await t.rejects(fetch(server.url), 'fetch failed')
})
