import { createDnsAndHttpsHandleResolver, createXrpcHandleResolver } from '#src/indexer/handles.js'
import { FetchError } from '#src/lib/http/fetch.js'
import { GuardedFetcher } from '#src/lib/http/guarded-fetch.js'
import { Site } from '../helpers/loopback.js'
import t from '../helpers/tap.js'

const [DID, OTHER] = ['did:web:one.test', 'did:web:two.test']
const HANDLE = 'c-birds.forum.test'
const UNKNOWN = Symbol('cannot be known now')

const fails = (error) => () => Promise.reject(error)
const dnsError = (code) => fails(Object.assign(new Error(code), { code }))
const txt =
  (...records) =>
  async (name) =>
    name === `_atproto.${HANDLE}` ? records : []
const file =
  (text, status = 200) =>
  async (url) =>
    url === `https://${HANDLE}/.well-known/atproto-did` && { status, body: Buffer.from(text) }
const [noName, noFile] = [dnsError('ENOTFOUND'), file('', 404)]
const down = fails(new FetchError('unreachable', 'down'))
const dns = (resolveTxt, resolve4 = async () => ['127.0.0.1']) => ({
  resolveTxt,
  resolve4,
  resolve6: dnsError('ENODATA'),
})

t.test('DNS, then HTTPS', async (t) => {
  const CASES = {
    'a TXT record': [txt(['v=spf1'], ['did=', DID]), noFile, DID],
    'with spaces around it': [txt([` did=${DID} \n`]), noFile, DID],
    'it wins over the file': [txt([`did=${DID}`]), file(OTHER), DID],
    'two that differ': [txt([`did=${DID}`], [`did=${OTHER}`]), noFile, undefined],
    'the file': [dnsError('ENODATA'), file(`${DID}\n`), DID],
    'with spaces and a mark of byte order': [noName, file(`\ufeff ${DID}\r\n`), DID],
    neither: [noName, noFile, undefined],
    'the file, while DNS is silent': [dnsError('ETIMEOUT'), file(DID), DID],
    'no file, while DNS is silent': [dnsError('ETIMEOUT'), noFile, UNKNOWN],
    'a web server that fails': [noName, file('', 503), UNKNOWN],
    'one that is down': [noName, down, UNKNOWN],
    'a name with no address': [noName, down, undefined, noName],
    'one whose address is not known now': [noName, down, UNKNOWN, dnsError('ESERVFAIL')],
  }
  for (const [name, [resolveTxt, fetch, expected, resolve4]] of Object.entries(CASES)) {
    const resolve = createDnsAndHttpsHandleResolver(fetch, dns(resolveTxt, resolve4))
    t.equal(await resolve(HANDLE).catch(() => UNKNOWN), expected, name)
  }
})

t.test('the file may redirect three times, each through the address guard', async (t) => {
  const [site, other] = [await new Site().start(t), await new Site().start(t)]
  const to = (location) => (_request, response) => response.writeHead(302, { location }).end()
  for (const hops of [1, 2, 3, 4]) site.routes.set(`/${hops}`, to(`/${hops - 1}`))
  site.routes.set('/0', (_request, response) => response.end(DID)).set('/away', to(other.url))
  async function resolveAt(path, options) {
    const fetcher = new GuardedFetcher({ operatorUrls: [site.url], ...options })
    t.teardown(() => fetcher.close())
    const fetch = (_url, options) => fetcher.fetch(site.url + path, options)
    return createDnsAndHttpsHandleResolver(fetch, dns(noName))(HANDLE).catch(() => UNKNOWN)
  }
  t.equal(await resolveAt('/3', { allowPrivateNetwork: true }), DID)
  t.equal(await resolveAt('/4', { allowPrivateNetwork: true }), UNKNOWN)
  t.equal(await resolveAt('/away', { allowPrivateNetwork: false }), undefined)
  t.equal(other.connections, 0)
})

t.test('a private name is not looked up, and a private address not called', async (t) => {
  const asked = []
  const note = async (name) => asked.push(name) && []
  for (const handle of ['c-a.local', 'c-a.b.internal', 'c-a.onion', 'c-a.invalid']) {
    t.equal(await createDnsAndHttpsHandleResolver(note, dns(note, note))(handle), undefined, handle)
  }
  t.strictSame(asked, [])

  const outcomes = []
  const { fetch } = new GuardedFetcher({
    operatorUrls: [],
    allowPrivateNetwork: false,
    resolveHost: async () => ['127.0.0.1'],
    onOutcome: (outcome) => outcomes.push(outcome),
  })
  t.equal(await createDnsAndHttpsHandleResolver(fetch, dns(noName))(HANDLE), undefined)
  t.strictSame(outcomes, ['forbidden'])
})

t.test("a resolver's no differs from its outage", async (t) => {
  const ask = (status, body) =>
    createXrpcHandleResolver(
      async () => ({ status, body: Buffer.from(JSON.stringify(body)) }),
      'x',
    )(HANDLE)
  t.equal(await ask(200, { did: DID }), DID)
  t.equal(await ask(400, { error: 'HandleNotFound' }), undefined)
  for (const status of [404, 429, 502]) await t.rejects(ask(status, {}))
})
