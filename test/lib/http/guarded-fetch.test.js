import t from 'tap'
import { createPublicLookup, isPublicAddress } from '#src/lib/http/addresses.js'
import { GuardedFetcher } from '#src/lib/http/guarded-fetch.js'
import { hang, Site } from '../../helpers/loopback.js'

function fetcher(t, options) {
  const guarded = new GuardedFetcher({ operatorUrls: [], allowPrivateNetwork: false, ...options })
  t.teardown(() => guarded.close())
  return guarded.fetch
}

t.test('which addresses are public', async (t) => {
  for (const address of ['8.8.8.8', '172.32.0.1', '2606:4700::1', '::ffff:8.8.8.8']) {
    t.ok(isPublicAddress(address), address)
  }
  const others = `0.0.0.0 10.0.0.1 100.64.0.1 127.0.0.1 169.254.0.1 172.16.0.1 192.0.2.1 192.168.0.1
    198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 ::7f00:1 ::ffff:10.0.0.1 64:ff9b::a00:1
    2001::1 2001:db8::1 2002:a00:1:: fc00::1 fe80::1 fec0::1 ff02::1 nonsense`
  for (const address of others.split(/\s+/)) t.notOk(isPublicAddress(address), address)
})

t.test('a name is dialled only if all its addresses are public', async (t) => {
  const lookup = (addresses) =>
    new Promise((resolve) =>
      createPublicLookup(async () => addresses)('pds.test', { all: true }, (error, all) =>
        resolve(error?.problem ?? all),
      ),
    )
  t.strictSame(await lookup(['8.8.8.8']), [{ address: '8.8.8.8', family: 4 }])
  t.equal(await lookup(['8.8.8.8', '::1']), 'forbidden')
  t.equal(await lookup([]), 'unreachable')
})

t.test('a name that resolves to loopback is refused at connect time', async (t) => {
  const site = await new Site().start(t)
  const fetch = fetcher(t, { resolveHost: async () => ['127.0.0.1'] })
  await t.rejects(fetch(`https://pds.test:${site.port}/`), {
    problem: 'forbidden',
    message: /resolves/,
  })
  t.equal(site.connections, 0)
})

t.test("an operator's origin may be private, but not at a stranger's word", async (t) => {
  const [site, other] = [await new Site().start(t), await new Site().start(t)]
  const fetch = fetcher(t, { operatorUrls: [site.url] })
  t.equal((await fetch(site.url)).status, 404)
  await t.rejects(fetch(site.url, { referrer: 'https://stranger.test' }), { problem: 'forbidden' })
  await t.rejects(fetch(site.url.replace('//', '//user:password@')), { problem: 'forbidden' })
  await t.rejects(fetch(other.url), { problem: 'forbidden' })
  t.strictSame([site.requests.length, other.connections], [1, 0])
})

t.test('redirects, size and time', async (t) => {
  const site = await new Site().start(t)
  const fetch = fetcher(t, { allowPrivateNetwork: true })
  site.routes
    .set('/moved', (_request, response) => void response.writeHead(302, { location: '/ten' }).end())
    .set('/ten', '12345678')
    .set('/silent', hang)
    .set('/endless', (_request, response) => void response.write('{'))

  await t.rejects(fetch(`${site.url}/moved`), { problem: 'unreachable', message: /redirects/ })
  t.equal(site.count('/ten'), 0)
  t.equal((await fetch(`${site.url}/ten`, { maxBytes: 10 })).body.length, 10)
  await t.rejects(fetch(`${site.url}/ten`, { maxBytes: 9 }), { problem: 'invalid' })
  for (const path of ['/silent', '/endless']) {
    await t.rejects(fetch(site.url + path, { timeoutMs: 100 }), { problem: 'unreachable' })
  }
})
