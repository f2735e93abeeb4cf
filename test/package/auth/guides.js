import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { Client } from '../../helpers/client.js'
import { examplesIn, follow } from '../../helpers/examples.js'
import { run, SHELL_ENV, startServing } from '../../helpers/install.js'
import { Key } from '../../helpers/keys.js'
import { freePort } from '../../helpers/loopback.js'
import { Network } from '../../helpers/network.js'
import { scratchFolder } from '../../helpers/stores.js'
import { findCommand, linkPackages, MANUAL, TOOLS } from './project.js'

const PING = 'com.example.ping'
const DID = 'did:web:feed.example'

/** How each framework's example listens, and the same on loopback. */
const LISTENERS = [
  ['{ port: 3000 }', "{ host: '127.0.0.1', port: PORT }).then(announce"],
  ['listen(3000', "listen(PORT, '127.0.0.1', announce"],
  ['port: 3000 }', "hostname: '127.0.0.1', port: PORT }, announce"],
]

/** Changes only an example's addresses, so that it listens on loopback and uses the test network. */
function toLocal(code, network, port) {
  const [listen, onLoopback] = LISTENERS.find(([text]) => code.includes(text))
  const options = `plcUrl: '${network.plc.url}', allowPrivateNetwork: true, did: '${DID}'`
  return `const PORT = ${port}
    const announce = () => console.log('listening at http://127.0.0.1:${port}')
    ${code.replace(listen, onLoopback).replace(`did: '${DID}'`, options)}`
}

async function startNetwork(t) {
  return Object.assign(await new Network().start(t), { audience: DID })
}

export async function checkManual(t, { apps: cwd, examples }) {
  const servers = examples.filter(({ file }) => file.endsWith('-app.mjs'))
  t.equal(servers.length, 4, 'there is an example for each framework')
  for (const { file, code } of servers) {
    await t.test(file, async (t) => {
      const network = await startNetwork(t)
      writeFileSync(join(cwd, `local-${file}`), toLocal(code, network, await freePort()))
      const command = [process.execPath, `local-${file}`]
      const started = await startServing(t, command, { cwd, env: SHELL_ENV })
      await checkGuards(t, started.server, network)
      t.notMatch(started.output, 'Warning')
    })
  }

  const tested = await run(['bash', '-c', findCommand('node --test')], { cwd })
  t.match(tested, /^\S+ pass 3$/m, 'its own tests pass')

  // With --no, npx fails if the command is not installed, instead of fetching a package by name.
  const network = await startNetwork(t)
  const local = `--plc-url ${network.plc.url} --allow-private-network`
  const check = `${findCommand('npx coves-auth').replace('npx', 'npx --no')} ${local}; echo exit $?`
  const checkToken = (TOKEN) =>
    run(['bash', '-c', check], { cwd: join(cwd, '..'), env: { ...SHELL_ENV, TOKEN } })
  const alice = network.user()
  const refusal = await checkToken(alice.service('com.example.other'))
  const { code: shown } = examplesIn(MANUAL).find(({ language }) => language === 'text')
  t.match(refusal, shown.replace('did:plc:…', alice.did))
  t.match(refusal, /exit 1\n$/)
  t.match(await checkToken(alice.service(PING)), `Accepted: ${alice.did} (service)\nexit 0`)
}

async function checkGuards(t, server, network) {
  const alice = network.user()
  const send = (headers) => server.send(`/xrpc/${PING}`, { method: 'POST', headers })
  const ping = (token) => send({ authorization: `Bearer ${token}` })
  const passed = { status: 200, body: { did: alice.did } }
  const refused = {
    status: 401,
    body: { error: 'AuthenticationRequired' },
    headers: { 'www-authenticate': String },
  }

  const once = alice.service(PING)
  for (const token of [once, alice.oauth(), alice.session()]) t.match(await ping(token), passed)
  t.match(await send(), refused, 'no token')
  t.match(await ping(once), refused, 'a replay')
  t.match(await ping(alice.service('com.example.other')), refused, 'another method')
  t.match(await ping(alice.oauth({ scope: 'atproto' })), {
    status: 403,
    body: { error: 'InsufficientScope' },
  })

  const key = new Key()
  const bound = alice.oauth({ cnf: { jkt: key.thumbprint } })
  const htu = `https://${network.audience.slice('did:web:'.length)}/xrpc/${PING}`
  const prove = (nonce) =>
    send({ authorization: `DPoP ${bound}`, dpop: key.proof(bound, { htm: 'POST', htu, nonce }) })
  const nonce = (await prove()).headers['dpop-nonce']
  t.match(await prove(nonce), { ...passed, headers: { 'dpop-nonce': String } }, 'DPoP')

  await network.plc.close()
  const outage = { status: 503, headers: { 'retry-after': String } }
  t.match(await ping(network.user().service(PING)), outage, 'the directory is away')
}

export async function checkStarter(t, { root, reference }) {
  const cwd = join(root, 'starter')
  cpSync(new URL('starter', import.meta.url), cwd, { recursive: true })
  const packages = [
    '@atproto/xrpc-server',
    'express',
    'typescript',
    '@types/express',
    '@types/node',
  ]
  linkPackages(TOOLS, cwd, packages)
  const added = readFileSync(join(cwd, 'src/index.ts'), 'utf8').match(/\/\/ guard$/gm)
  t.ok(added.length <= 5, `the guard takes ${added.length} lines`)

  const PORT = await freePort()
  const env = { ...SHELL_ENV, PORT, PLC_DIRECTORY_URL: reference.plcUrl }
  const tsNode = [join(TOOLS, 'node_modules/.bin/ts-node'), 'src/index.ts']
  const { server } = await startServing(t, tsNode, { cwd, env })

  const { did, agent, token } = await reference.signUp()
  const feedDid = `did:web:localhost%3A${PORT}`
  const { data } = await agent.com.atproto.repo.createRecord({
    repo: did,
    collection: 'app.bsky.feed.generator',
    record: { did: feedDid, displayName: 'Hello', createdAt: new Date().toISOString() },
  })
  const path = `/xrpc/app.bsky.feed.getFeedSkeleton?feed=${data.uri}`
  const headers = { authorization: `Bearer ${token}`, 'atproto-proxy': `${feedDid}#bsky_fg` }
  t.has(
    await new Client(t, reference.url).send(path, { headers }),
    { status: 200, body: { feed: [{ post: `at://${did}/app.bsky.feed.post/hello` }] } },
    "it answers a real account through the PDS's proxy",
  )
  t.has(await server.send(path), { status: 401, body: { error: 'AuthenticationRequired' } })
}

export async function checkFeedGuide(t, { tarball, reference }) {
  const cwd = scratchFolder(t)
  cpSync(tarball, join(cwd, basename(tarball)))
  const { did, handle, password } = await reference.signUp()
  const env = {
    ...SHELL_ENV,
    ...{ PDS: reference.url, HANDLE: handle, PASSWORD: password },
    ...{ PLC_DIRECTORY_URL: reference.plcUrl, AUTH_ALLOW_PRIVATE_NETWORK: 'true' },
    FEED: `http://localhost:${await freePort()}`,
  }
  const printed = await follow(t, 'docs/guard/feed-generator.md', { cwd, env })
  const [publisher, reader] = printed.match(/(?<=at:\/\/)did:[^/]+/g)
  t.strictSame([publisher, reader], [did, did], 'the reader is the account that signed in')
}
