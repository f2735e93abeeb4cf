// Observes what a build offers to programs. To record a release, in its checkout:
//   node test/surface/observe.js > test/fixtures/surface-<version>.json
import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { loadConfig } from 'coves-appview/dist/src/config.js'
import { Key, startTestNetwork } from 'coves-appview/testing'
import { build } from '../helpers/build.js'
import { readLexicons } from '../helpers/client.js'
import { freePort } from '../helpers/loopback.js'
import { withoutTap } from '../helpers/process.js'

const MODULES = [
  '',
  '/auth',
  '/auth/core',
  '/auth/redis',
  '/testing',
  '/dist/src/app.js',
  '/dist/src/config.js',
  '/dist/plugins/auth.js',
]
const PATHS = ['/', '/openapi.json', '/health', '/health/live', '/xrpc/_health'].concat(
  ['did.json', 'oauth-protected-resource'].map((name) => `/.well-known/${name}`),
)

/** Every setting, each with a value that is not its default. */
const ENV = {
  ENV: 'production',
  PORT: '9000',
  HOST: '127.0.0.2',
  APPVIEW_PUBLIC_URL: 'https://api.coves.test',
  INSTANCE_DID: 'did:web:id.coves.test',
  INSTANCE_DOMAIN: 'coves.test',
  TRUST_PROXY: '2',
  DATABASE_URL: 'postgres://127.0.0.1/coves',
  REDIS_URL: 'redis://127.0.0.1:6380',
  PLC_DIRECTORY_URL: 'https://plc.coves.test',
  AUTH_CREDENTIALS: 'service',
  AUTH_STRICT: 'true',
  AUTH_TRUSTED_ISSUERS: 'https://issuer.coves.test',
  AUTH_ALLOW_PRIVATE_NETWORK: 'true',
  RATE_LIMIT_READS: '1',
  RATE_LIMIT_WRITES: '2',
  RATE_LIMIT_CREATES: '3',
  RATE_LIMIT_UPLOADS: '4',
  RATE_LIMIT_AUTH_FAILURES: '5',
  OVERLOAD_DELAY_MS: '6',
  SHUTDOWN_DELAY_MS: '7',
  COMMUNITY_CREATORS: 'did:web:creator.coves.test',
  PDS_URL: 'https://pds.coves.test',
  PDS_ADMIN_PASSWORD: 'secret',
  ENCRYPTION_KEY: Buffer.alloc(32, 1).toString('base64'),
  ENCRYPTION_KEY_PREVIOUS: Buffer.alloc(32, 2).toString('base64'),
  FIREHOSE_URL: 'wss://relay.coves.test',
  HANDLE_RESOLVER_URL: 'https://handles.coves.test',
  LOG_LEVEL: 'warn',
  METRICS_PORT: '9001',
}
/** Those that exclude one of the above. */
const OTHER_ENV = {
  NODE_ENV: 'prod',
  APPVIEW_PORT: '9002',
  JETSTREAM_URL: 'wss://jetstream.coves.test/subscribe',
}

/** `{a: {b: 1}}` → `[['a.b', 1]]`. Each item of a list is a leaf under the list's own path. */
function leaves(value, path = '') {
  if (Buffer.isBuffer(value)) return [[path, value.toString('base64')]]
  if (Array.isArray(value)) return value.flatMap((item) => leaves(item, `${path}[]`))
  if (typeof value !== 'object' || value === null) return [[path, value]]
  return Object.entries(value).flatMap(([key, item]) => leaves(item, path ? `${path}.${key}` : key))
}

const shapeOf = (value) => leaves(value).map(([path, leaf]) => `${path}: ${typeof leaf}`)

function membersOf(object) {
  if (object === Object.prototype) return []
  const own = Object.getOwnPropertyNames(object).filter((name) => name !== 'constructor')
  return [...own, ...membersOf(Object.getPrototypeOf(object))]
}

/** Each observer gives a list of facts. A later release may add facts, and may drop none. */
export const observers = {
  async exports() {
    const facts = []
    for (const path of MODULES) {
      for (const [name, value] of Object.entries(await import(`coves-appview${path}`))) {
        facts.push(`coves-appview${path} ${name}: ${typeof value}`)
      }
    }
    return facts
  },

  async members(t) {
    const network = await startTestNetwork()
    t.teardown(() => network.close())
    const objects = { network, pds: network.pds, user: network.user('alice'), key: new Key() }
    return Object.entries(objects).flatMap(([name, object]) =>
      membersOf(object).map((member) => `${name}.${member}: ${typeof object[member]}`),
    )
  },

  settings() {
    const cases = { default: {}, set: ENV, other: OTHER_ENV, skip: { AUTH_SKIP_VERIFY: '1' } }
    return Object.entries(cases).flatMap(([name, env]) => {
      const defaults = new Set(name === 'default' ? [] : leaves(loadConfig({})).map(String))
      return leaves(loadConfig(env))
        .filter((leaf) => leaf[1] !== undefined && !defaults.has(String(leaf)))
        .map(([path, value]) => `${name} ${path} = ${value}`)
    })
  },

  async commands(_t, ...words) {
    const cli = fileURLToPath(import.meta.resolve('coves-appview/dist/src/cli.js'))
    const command = withoutTap([process.execPath, cli, ...words, '--help'])
    const { stdout } = await promisify(execFile)(...command)
    const [usage, subcommands = ''] = stdout.split('\nCommands:\n')
    const facts = [...usage.matchAll(/^ {2}(?:(-\w), )?(--[\w-]+)/gm)]
      .flatMap(([, ...flags]) => flags.filter(Boolean))
      .map((flag) => [...words, flag].join(' '))
    for (const [, name] of subcommands.split('\n\n')[0].matchAll(/^ {2}(?!help)([a-z-]+)/gm)) {
      facts.push(...(await observers.commands(_t, ...words, name)))
    }
    return facts
  },

  lexicons() {
    return readLexicons().flatMap(({ id, defs }) =>
      leaves(defs)
        .filter(([path]) => !/(?<!properties)\.(description|detail)$/.test(path))
        .map(([path, value]) => `${id.replace('social.coves.', '')}#${path} = ${value}`)
        .map((fact) => fact.replace(/\.(schema\.)?properties\./g, ' ')),
    )
  },

  async answers(t) {
    const { server, alice, bob } = await build(t)
    const facts = []
    for (const path of PATHS) {
      const { status, body } = await server.send(path)
      const shape = path === '/openapi.json' ? Object.keys(body.paths) : shapeOf(body)
      facts.push(...shape.map((field) => `${path} ${status} ${field}`))
    }
    const community = 'gaming'
    const profile = {
      description: 'Games',
      language: 'en',
      categories: ['play'],
      rules: ['Be kind'],
    }
    for (const [what, name, caller, input, headers] of [
      ['', 'create', alice, { name: community, ...profile }],
      ['taken', 'create', bob, { name: community }],
      ['bad name', 'create', bob, { name: '-' }],
      ['no token', 'create', undefined, { name: 'other' }],
      ['no scope', 'create', bob.oauth({ scope: 'atproto' }), { name: 'other' }],
      ['XML', 'create', bob, { name: 'other' }, { 'content-type': 'application/xml' }],
      ['', 'update', alice, { community, displayName: 'Gaming' }],
      ['stranger', 'update', bob, { community }],
      ['', 'subscribe', bob, { community }],
      ['absent', 'subscribe', bob, { community: 'absent' }],
      ['', 'get', bob, { community }],
      ['absent', 'get', bob, { community: 'absent' }],
      ['', 'list', bob, {}],
      ['', 'search', bob, { q: 'gam' }],
      ['', 'unsubscribe', bob, { community }],
      ['again', 'unsubscribe', bob, { community }],
      ['', 'delete', alice, { community }],
      ['', 'getSession', bob.oauth()],
      ['', 'revoke', bob.oauth()],
    ]) {
      const { status, body, ...answer } = await server.call(name, caller, input, headers)
      const named = Object.keys(answer.headers).filter(
        (header) => !/^(date|keep-alive|connection)/.test(header),
      )
      const parts = status === 200 ? shapeOf(body) : [body.error]
      const label = `${name}${what && ` (${what})`} ${status}`
      facts.push(
        ...[...parts, ...named.map((name) => `header ${name}`)].map((p) => `${label} ${p}`),
      )
    }
    for (const method of ['social.coves.community.create', 'social.coves.absent']) {
      const { status, body } = await server.send(`/xrpc/${method}`)
      facts.push(`GET ${method} ${status} ${body.error}`)
    }
    const lines = server.logs.filter(({ msg }) => msg === 'request')
    return [...facts, ...lines.flatMap(shapeOf).map((field) => `log ${field}`)]
  },

  async metrics(t) {
    const [port, absent] = [await freePort(), await freePort()]
    const { server, alice } = await build(t, {
      METRICS_PORT: String(port),
      RATE_LIMIT_READS: '1',
      FIREHOSE_URL: `ws://127.0.0.1:${absent}`,
      HANDLE_RESOLVER_URL: `http://127.0.0.1:${absent}`,
    })
    for (const _ of [1, 2]) await server.call('list', alice)
    const text = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text()
    const types = text.match(/(?<=^# TYPE )(coves_|nodejs_eventloop_lag_p99|process_cpu_s).+/gm)
    const labels = [...text.matchAll(/^(coves_\w+)\{(.+)\}/gm)].map(
      ([, name, pairs]) => `${name} {${pairs.match(/\w+(?==")/g).sort()}}`,
    )
    return [...types, ...labels]
  },
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const [surface, teardowns] = [{}, []]
  const t = { teardown: (undo) => teardowns.unshift(undo) }
  for (const [name, observe] of Object.entries(observers)) {
    surface[name] = [...new Set(await observe(t))].sort()
  }
  for (const undo of teardowns) await undo()
  console.log(JSON.stringify(surface, null, 2))
}
