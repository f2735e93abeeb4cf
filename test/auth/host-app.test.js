// Where the plugin meets a host app's routes, hooks and functions.
import fastifyStatic from '@fastify/static'
import swagger from '@fastify/swagger'
import swaggerUi from '@fastify/swagger-ui'
import auth, { callerOf, memoryStore } from 'coves-appview/auth'
import Fastify from 'fastify'
import t from 'tap'
import { CLEANUP_TIMING } from '#src/auth/tokens/hourly-cleanup.js'
import { shorten } from '../helpers/clock.js'
import { Key } from '../helpers/keys.js'
import { eventually } from '../helpers/loopback.js'
import { Network } from '../helpers/network.js'

const PING = 'com.example.ping'
const URL_OF_PING = `/xrpc/${PING}`
const network = await new Network().start(t)
const alice = network.user()
const base = { did: network.audience, plcUrl: network.plc.url, allowPrivateNetwork: true }

const rule = (auth, more) => ({ config: { auth, ...more } })
const whoAmI = async (request) => ({ did: request.userDid ?? null })

function bare(t) {
  const logs = []
  const app = Fastify({ logger: { stream: { write: (line) => logs.push(JSON.parse(line)) } } })
  t.teardown(() => app.close())
  return Object.assign(app, { logs })
}

async function host(t, options, config = rule('required')) {
  const app = bare(t)
  await app.register(auth, { ...base, ...options })
  app.route({ method: ['GET', 'POST'], url: URL_OF_PING, ...config, handler: whoAmI })
  return app
}

function call(app, token, { method = 'POST', url = URL_OF_PING } = {}) {
  return app.inject({ method, url, headers: token ? { authorization: `Bearer ${token}` } : {} })
}

/** The caller's DID or null if the handler ran, and otherwise the status. */
async function outcome(...args) {
  const answer = await call(...args)
  return answer.statusCode === 200 ? answer.json().did : answer.statusCode
}

t.test('the rule that a route has in the end is enforced', async (t) => {
  const require = (route) => Object.assign(route, rule('required'))
  const declarations = {
    'a not-found handler': async (app) => {
      await app.register(auth, base)
      app.setNotFoundHandler(rule('required'), whoAmI)
    },
    'a not-found handler that came first': async (app) => {
      app.setNotFoundHandler(rule('required'), whoAmI)
      await app.register(auth, base)
    },
    "a prefix's not-found handler": async (app) => {
      await app.register(auth, base)
      app.register(async (scope) => scope.setNotFoundHandler(rule('required'), whoAmI), {
        prefix: '/xrpc',
      })
    },
    'an open route that calls the not-found handler': async (app) => {
      await app.register(auth, base)
      app.post('/*', rule('none'), (_request, reply) => reply.callNotFound())
      app.setNotFoundHandler(rule('required'), whoAmI)
    },
    'a guarded route that calls it': async (app) => {
      await app.register(auth, base)
      app.post(URL_OF_PING, rule('optional'), (_request, reply) => reply.callNotFound())
      app.setNotFoundHandler(rule('required'), whoAmI)
    },
    'a later onRoute hook that replaces the config': async (app) => {
      await app.register(auth, base)
      app.addHook('onRoute', require).post(URL_OF_PING, rule('none'), whoAmI)
    },
    'a later onRoute hook that changes it': async (app) => {
      await app.register(auth, { ...base, defaultAuth: 'optional' })
      app.addHook('onRoute', (route) => Object.assign(route.config, { auth: 'required' }))
      app.post(URL_OF_PING, { config: {} }, whoAmI)
    },
    "a child scope's onRoute hook": async (app) => {
      await app.register(auth, { ...base, defaultAuth: 'none' })
      app.register(
        async (scope) => void scope.addHook('onRoute', require).post(URL_OF_PING, whoAmI),
      )
    },
    "a later onRoute hook that replaces the route's hooks": async (app) => {
      await app.register(auth, base)
      app.addHook('onRoute', (route) => Object.assign(route, { onRequest: [] }))
      app.post(URL_OF_PING, rule('required'), whoAmI)
    },
    'a route that is copied from an open one': async (app) => {
      await app.register(auth, base)
      app.addHook('onRoute', (route) => {
        if (route.url === '/open') app.route(require({ ...route, url: URL_OF_PING }))
      })
      app.post('/open', rule('none'), whoAmI)
    },
    'an earlier route, where another plugin sets request.auth': async (app) => {
      app.post(URL_OF_PING, rule('required'), whoAmI)
      await app.register(auth, base)
      app.addHook('onRequest', async (request) => Object.assign(request, { auth: {} }).id)
    },
  }
  for (const [name, declare] of Object.entries(declarations)) {
    const app = bare(t)
    await declare(app)
    const token = alice.service(PING)
    const outcomes = [
      await outcome(app),
      await outcome(app, 'junk'),
      await outcome(app, token),
      await outcome(app, token),
    ]
    t.strictSame(outcomes, [401, 401, alice.did, 401], name)
  }
})

t.test('a later hook may open a route, and may not leave it without a rule', async (t) => {
  for (const [config, expected] of [
    [{ auth: 'none' }, null],
    [{}, 500],
    [{ auth: 'yes' }, 500],
    [{ auth: 'required', keyIds: '#a' }, 500],
  ]) {
    const app = bare(t)
    await app.register(auth, base)
    app.addHook('onRoute', (route) => Object.assign(route, { config }))
    app.post(URL_OF_PING, rule('required'), whoAmI)
    t.equal(await outcome(app), expected, JSON.stringify(config))
  }
})

t.test("another plugin's routes: the error names two ways out, and both work", async (t) => {
  async function addOthers(app) {
    await app.register(fastifyStatic, { root: import.meta.dirname, prefix: '/files/' })
    await app.register(swagger)
    await app.register(swaggerUi, { routePrefix: '/docs' })
  }
  await t.rejects(
    host(t).then(addOthers),
    /must declare config.auth.*defaultAuth.*outside the scope/,
  )

  const withDefault = await host(t, { defaultAuth: 'none' })
  await addOthers(withDefault)
  const withScope = bare(t)
  await addOthers(withScope)
  withScope.register(async (api) => {
    await api.register(auth, base)
    api.post(URL_OF_PING, rule('required'), whoAmI)
  })
  for (const app of [withDefault, withScope]) {
    for (const url of ['/docs/json', '/files/host-app.test.js'])
      t.equal((await app.inject(url)).statusCode, 200)
    t.equal(await outcome(app), 401)
  }
})

const FAULTS = {
  throws: (error) => () => {
    throw error
  },
  rejects: (error) => () => Promise.reject(error),
}

for (const [how, failing] of Object.entries(FAULTS)) {
  const fail = failing(new Error('a secret'))

  t.test(`onVerdict ${how}: it is logged, and the verdict stands`, async (t) => {
    const app = await host(t, { onVerdict: fail })
    t.strictSame(
      [await outcome(app, alice.service(PING)), await outcome(app, 'junk')],
      [alice.did, 401],
    )
    t.equal(app.logs.filter(({ err }) => err?.message === 'a secret').length, 2)
  })

  t.test(`any other function ${how}: the handler does not run`, async (t) => {
    const store = memoryStore()
    const { of, blockedServers } = store.revocations
    const revocations = { of: of.bind(store.revocations), blockedServers }
    const pass = async () => {}
    for (const [name, options, token = alice.service(PING)] of [
      ['allow', { allow: fail }],
      ['allow, with no error', { allow: failing(undefined) }],
      ['allow, with a 500', { allow: failing({ statusCode: 500, message: 'a secret' }) }],
      ['admit', { admit: fail }],
      ["admit's check", { admit: () => fail }],
      ["an async admit's check", { admit: async () => fail }],
      ['admitFetch', { failures: { admitFetch: fail, record: pass } }],
      ['record', { failures: { admitFetch: pass, record: fail } }, 'junk'],
      ['fetch', { fetch: fail }],
      ['changes', { store: { ...store, changes: fail } }],
      ['claim', { store: { ...store, replays: { claim: fail } } }],
      ['of', { store: { ...store, revocations: { ...revocations, of: fail } } }],
      [
        'blockedServers',
        { store: { ...store, revocations: { ...revocations, blockedServers: fail } } },
      ],
      ['identities.read', { store: { ...store, identities: { read: fail, save: pass } } }],
    ]) {
      const answer = await call(await host(t, options, rule('try')), token)
      t.match(answer, { statusCode: 503, headers: { 'retry-after': /^\d+$/ } }, name)
      t.notMatch(answer.body, 'secret', name)
    }
  })

  t.test(`a store's work in the background ${how}: the process lives`, async (t) => {
    shorten(t, CLEANUP_TIMING, { everyMs: 20 })
    const warnings = t.capture(process, 'emitWarning')
    const identities = { read: async () => undefined, save: fail }
    const app = await host(t, { store: { ...memoryStore(), identities, dropExpired: fail } })
    t.equal(await outcome(app, alice.service(PING)), alice.did)
    await eventually(() =>
      warnings.calls.some(({ args }) => /dropExpired failed: a secret/.test(args[0])),
    )
  })

  t.test(`a check ${how} a 4xx: that is the answer, and the token is not used up`, async (t) => {
    const error = Object.assign(new Error('Slow down'), {
      statusCode: 429,
      headers: { 'Retry-After': 7 },
    })
    for (const optionsWith of [
      (check) => ({ allow: check }),
      (check) => ({ admit: () => check }),
    ]) {
      let check = failing(error)
      const app = await host(
        t,
        optionsWith(() => check()),
      )
      const token = alice.service(PING)
      const answer = await call(app, token)
      t.has(answer, { statusCode: 429, headers: { 'retry-after': '7' } })
      t.strictSame(answer.json(), { error: 'RateLimitExceeded', message: 'Slow down' })
      check = () => {}
      t.equal(await outcome(app, token), alice.did)
    }
  })
}

t.test('a store may answer without a promise', async (t) => {
  const store = {
    nonceSecret: 'x'.repeat(16),
    changes: () => ({ cursor: 0 }),
    replays: { claim: () => true },
    revocations: { of: () => [], blockedServers: () => [] },
  }
  t.equal(await outcome(await host(t, { store }), alice.service(PING)), alice.did)
})

t.test('skipVerify is refused in production, however that is spelled', async (t) => {
  for (const env of [
    { NODE_ENV: 'prod' },
    { ENV: 'PROD' },
    { ENV: ' Production ', NODE_ENV: 'test' },
  ]) {
    const { restore } = t.intercept(process, 'env', { value: env })
    await t.rejects(host(t, { skipVerify: true }), /skipVerify must be false/)
    restore()
  }
})

t.test('allow is asked about every proven caller', async (t) => {
  const [bob, asked] = [network.user(), []]
  async function allow({ did, kind }, request) {
    asked.push(`${kind} ${request.method}`)
    return did === alice.did
  }
  const app = await host(t, { allow })
  const token = bob.oauth()
  t.equal(await outcome(app, alice.service(PING)), alice.did)
  t.equal(await outcome(app, bob.service(PING), { method: 'GET' }), 403)
  t.strictSame([await outcome(app, token), await outcome(app, token)], [403, 403])
  t.equal((await call(app, bob.session())).json().error, 'Forbidden')
  t.equal(await outcome(app, 'junk'), 401)
  t.strictSame(asked, ['service POST', 'service GET', 'oauth POST', 'oauth POST', 'session POST'])
  t.equal(
    await outcome(await host(t, { allow: () => null }), alice.oauth()),
    403,
    'as from a lookup that found nothing',
  )
})

t.test("auth: 'try' counts a 401 or a 403 as no credential", async (t) => {
  const bob = network.user()
  const app = await host(t, { allow: ({ did }) => did !== bob.did }, rule('try'))
  const token = alice.service(PING)
  t.equal(await outcome(app, token), alice.did)
  for (const bad of [undefined, token, 'junk', alice.oauth({ scope: 'atproto' }), bob.oauth()])
    t.equal(await outcome(app, bad), null)
})

t.test('callerOf gives the caller, and throws where there is none', async (t) => {
  const app = await host(t)
  app.get('/me', rule('optional'), async (request) => ({ did: callerOf(request).did }))
  t.equal(await outcome(app, alice.oauth(), { method: 'GET', url: '/me' }), alice.did)
  t.equal(await outcome(app, undefined, { method: 'GET', url: '/me' }), 500)
})

t.test("a route's audiences replace the option's", async (t) => {
  const [second, third] = ['did:web:second.test', 'did:web:third.test#bsky_fg']
  const app = await host(t, { audiences: [second] })
  app.post('/third', rule('required', { nsid: PING, audiences: [third] }), whoAmI)
  const scoped = (aud) =>
    alice.oauth({
      aud,
      scope: `atproto rpc:${PING}?aud=${aud.includes('#') ? aud.replace('#', '%23') : `${aud}%23coves_appview`}`,
    })
  for (const [aud, onFirst, onThird] of [
    [base.did, alice.did, alice.did],
    [second, alice.did, 401],
    [third, 401, alice.did],
    ['did:web:second.test#other', 401, 401],
    ['did:web:third.test', 401, 401],
  ]) {
    for (const make of [() => alice.service(PING, { aud }), () => scoped(aud)]) {
      t.strictSame(
        [await outcome(app, make()), await outcome(app, make(), { url: '/third' })],
        [onFirst, onThird],
        aud,
      )
    }
  }
  await t.rejects(host(t, { audiences: second }), /audiences must be a list/)
  await t.rejects(host(t, {}, rule('required', { audiences: second })), /audiences must be a list/)
})

t.test("a labeler's key signs only where a route takes it", async (t) => {
  const labeler = network.user()
  const { did, document } = labeler
  const key = new Key('ES256K')
  const method = {
    id: `${did}#atproto_label`,
    type: 'Multikey',
    controller: did,
    publicKeyMultibase: key.multikey,
  }
  network.plc.routes.set(`/${did}`, {
    ...document,
    verificationMethod: [...document.verificationMethod, method],
  })
  const app = await host(t)
  app.get('/label', rule('required', { nsid: PING, keyIds: ['#atproto_label'] }), whoAmI)
  app.get('/both', rule('required', { nsid: PING, keyIds: ['#atproto', '#atproto_label'] }), whoAmI)

  // They last long enough to be cached.
  const claims = { iss: did, aud: base.did, lxm: PING, exp: Math.floor(Date.now() / 1000) + 600 }
  const iss = `${did}#atproto_labeler`
  const kid = '#atproto_label'
  for (const [name, token, expected] of [
    ['by kid', key.jwt({ kid }, claims), [did, did, 401]],
    ['by iss', key.jwt({}, { ...claims, iss }), [did, did, 401]],
    ['by both, with a sub', key.jwt({ kid }, { ...claims, iss, sub: did }), [did, did, 401]],
    ["the account's own key", labeler.key.jwt({}, claims), [did, 401, did]],
    ['not named', key.jwt({}, claims), [401, 401, 401]],
    ["the account's key, named as the other", labeler.key.jwt({ kid }, claims), [401, 401, 401]],
    [
      'iss and kid disagree',
      labeler.key.jwt({ kid: '#atproto' }, { ...claims, iss }),
      [401, 401, 401],
    ],
    ['another fragment', key.jwt({ kid }, { ...claims, iss: `${did}#other` }), [401, 401, 401]],
    [
      'a DID with no such key',
      alice.key.jwt({ kid }, { ...claims, iss: alice.did }),
      [401, 401, 401],
    ],
  ]) {
    const outcomes = []
    for (const url of ['/both', '/label', URL_OF_PING])
      outcomes.push(await outcome(app, token, { method: 'GET', url }))
    t.strictSame(outcomes, expected, name)
  }

  const rows = new Map()
  const save = async (did, document, fetchedAt) =>
    rows.set(did, { document, fetchedAt, changedAt: 0 })
  const store = { ...memoryStore(), identities: { save, read: async (did) => rows.get(did) } }
  for (const source of ['the directory', 'the store']) {
    const app = await host(t, { store }, rule('required', { keyIds: [kid] }))
    t.equal(await outcome(app, key.jwt({ kid }, claims), { method: 'GET' }), did, `from ${source}`)
    network.plc.routes.delete(`/${did}`)
  }
})

t.test('transition:generic does not open direct messages', async (t) => {
  const CHAT = 'chat.bsky.convo.listConvos'
  const app = await host(t)
  app.post('/xrpc/:nsid', rule('required'), whoAmI)
  const scoped = (scope) => alice.oauth({ scope: `atproto ${scope}` })
  for (const [token, nsid, expected] of [
    [scoped('transition:generic'), CHAT, 403],
    [scoped('transition:generic'), CHAT.toUpperCase(), 403],
    [scoped('transition:generic'), CHAT.replace('c', '%63'), 403],
    [scoped('transition:generic'), 'chat.bskyish.convo.list', alice.did],
    [scoped('transition:generic transition:chat.bsky'), CHAT, alice.did],
    [scoped('transition:chat.bsky'), PING, 403],
    [scoped(`rpc:${CHAT}?aud=*`), CHAT, alice.did],
    [alice.session({ scope: 'com.atproto.appPass' }), PING, alice.did],
    [alice.session({ scope: 'com.atproto.appPass' }), CHAT, 403],
    [alice.session({ scope: 'com.atproto.appPassPrivileged' }), CHAT, alice.did],
  ]) {
    t.equal(await outcome(app, token, { url: `/xrpc/${nsid}` }), expected, nsid)
  }
})

t.test("a refusal's log line has what was found, and a cure that names an option", async (t) => {
  const app = await host(t, { credentials: ['service'], development: true })
  await call(app, alice.service(PING, { aud: 'did:web:other.test' }))
  const { headers } = await call(app, alice.oauth())
  t.match(
    app.logs.filter(({ reason }) => reason),
    [
      {
        reason: 'wrong_audience',
        detail: `aud must be ${base.did}`,
        found: '"did:web:other.test"',
      },
      { reason: 'kind_disabled', found: '"oauth"', cure: 'the credentials option' },
    ],
  )
  t.match(headers['auth-reason'], 'the credentials option')
})
