import { setTimeout as sleep } from 'node:timers/promises'
import {
  createPublicOnlyDnsLookup,
  getRateLimitKeyForIp,
  isPublicAddress,
} from '#src/lib/http/addresses.js'
import { wrapCustomFetchWithLimits } from '#src/lib/http/custom-fetch.js'
import { FETCH_TIMING, readRetryAfterOrResetSeconds } from '#src/lib/http/fetch.js'
import { GuardedFetcher } from '#src/lib/http/guarded-fetch.js'
import { assertMinimumRuntimeVersion } from '#src/lib/http/runtime.js'
import { fakeClock, shorten } from '../../helpers/clock.js'
import { hang, Site } from '../../helpers/loopback.js'
import t from '../../helpers/tap.js'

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
      createPublicOnlyDnsLookup(async () => addresses)('pds.test', { all: true }, (error, all) =>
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

t.test(
  "an operator's origin may be private, but not when another server supplies the URL",
  async (t) => {
    const [site, other] = [await new Site().start(t), await new Site().start(t)]
    const fetch = fetcher(t, { operatorUrls: [site.url] })
    t.equal((await fetch(site.url)).status, 404)
    await t.rejects(fetch(site.url, { referrer: 'https://untrusted.test' }), {
      problem: 'forbidden',
    })
    await t.rejects(fetch(site.url.replace('//', '//user:password@')), { problem: 'forbidden' })
    await t.rejects(fetch(other.url), { problem: 'forbidden' })
    t.strictSame([site.requests.length, other.connections], [1, 0])
  },
)

t.test('an address that embeds an IPv4 address is judged by it', async (t) => {
  for (const [form, ofPublic, ofPrivate] of [
    ['DNS64', '64:ff9b::5db8:d70e', '64:ff9b::7f00:1'],
    ['local NAT64, /96', '64:ff9b:1::5db8:d70e', '64:ff9b:1::a00:1'],
    ['local NAT64, /48', '64:ff9b:1:5db8:d7:e00::', '64:ff9b:1:a08:8:800::'],
    ['local NAT64, /64', '64:ff9b:1:0:5d:b8d7:e00:0', '64:ff9b:1:0:a:808:808:808'],
    ['mapped', '::ffff:5db8:d70e', '::ffff:c0a8:1'],
    ['SIIT', '::ffff:0:5db8:d70e', '::ffff:0:a00:1'],
    ['compatible', '::5db8:d70e', '::a00:1'],
    ['6to4', '2002:5db8:d70e::1', '2002:c0a8:1::1'],
    ['Teredo', '2001:0:5db8:d70e::f7f7:f7f7', '2001:0:5db8:d70e::f5ff:fffe'],
    ['ISATAP', '2606:4700::200:5efe:5db8:d70e', '2606:4700::5efe:a00:1'],
  ]) {
    t.strictSame([isPublicAddress(ofPublic), isPublicAddress(ofPrivate)], [true, false], form)
  }
  t.notOk(isPublicAddress('64:ff9b:1::'))
})

t.test('clients are grouped by IPv4 address or IPv6 /64, as any proxy writes them', async (t) => {
  for (const [expected, ...spellings] of [
    ['10.0.0.7', '10.0.0.7', '10.0.0.7:4001', '::ffff:10.0.0.7:4001', '64:ff9b::a00:7'],
    ['fd00::/64', 'fd00::7', '[fd00::8]', '[fd00::7]:4001', 'fd00::7:40001'],
    ['unknown', undefined, '', 'unknown', 'host.test:80'],
  ]) {
    for (const text of spellings) t.equal(getRateLimitKeyForIp(text), expected, text)
  }
})

t.test('a runtime that may skip the address check is refused', async (t) => {
  for (const versions of [
    { node: '20.19.0' },
    { bun: '1.4.0' },
    { bun: '1.10.0' },
    { deno: '2.9.6' },
  ]) {
    t.doesNotThrow(() => assertMinimumRuntimeVersion(versions))
  }
  t.throws(
    () => assertMinimumRuntimeVersion({ node: '24.3.0', bun: '1.3.14' }),
    /Upgrade to bun 1.4.0/,
  )
  t.throws(() => assertMinimumRuntimeVersion({ deno: '2.1.0' }), /Upgrade to deno/)
})

t.test('Retry-After is a duration, an epoch time or a date, and nothing else', async (t) => {
  fakeClock(t).setSystemTime(Date.UTC(2030, 0, 1))
  const inSeconds = (seconds) => String(Date.now() / 1000 + seconds)
  for (const [expected, text] of [
    [60, '60'],
    [2, '1.5'],
    [1, '0'],
    [7, ' 7 '],
    [40, inSeconds(40)],
    [20, 'Tue, 01 Jan 2030 00:00:20 GMT'],
    [20, 'Tuesday, 01-Jan-30 00:00:20 GMT'],
    [20, 'Tue Jan  1 00:00:20 2030'],
    [20, '2030-01-01T00:00:20Z'],
    [1, 'Thu, 01 Jan 1998 00:00:00 GMT'],
    ...['-1', '1,5', '5, 5', '1.5 s', 'in 5', '', 'May 5'].map((text) => [undefined, text]),
  ]) {
    t.equal(readRetryAfterOrResetSeconds({ headers: { 'retry-after': text } }), expected, text)
  }
  const headers = { date: 'Tue, 01 Jan 2030 01:00:00 GMT', 'ratelimit-reset': inSeconds(3610) }
  t.equal(
    readRetryAfterOrResetSeconds({ headers }),
    10,
    'from a server whose clock is an hour fast',
  )
})

async function startSite(t) {
  const site = await new Site().start(t)
  site.routes
    .set('/moved', (_request, response) => void response.writeHead(302, { location: '/ten' }).end())
    .set('/ten', '12345678')
    .set('/silent', hang)
    .set('/endless', (_request, response) => void response.write('{'))
    .set(
      '/limited',
      (_request, response) => void response.writeHead(429, { 'Retry-After': 7 }).end(),
    )
  return site
}

for (const [name, createFetch, seesOptions = true] of [
  ['the built-in client', (t) => fetcher(t, { allowPrivateNetwork: true })],
  ['a standard fetch', () => wrapCustomFetchWithLimits(globalThis.fetch)],
  [
    'a wrapper of fetch',
    () => wrapCustomFetchWithLimits(async (...args) => globalThis.fetch(...args)),
  ],
  [
    'a wrapper that drops its options',
    () => wrapCustomFetchWithLimits((url) => globalThis.fetch(url)),
    false,
  ],
]) {
  t.test(`${name} obeys the rules on redirects, size and time`, async (t) => {
    const site = await startSite(t)
    const fetch = createFetch(t)
    await t.rejects(fetch(`${site.url}/moved`), { problem: 'unreachable', message: /redirects/ })
    if (seesOptions) {
      t.equal(site.count('/ten'), 0)
      t.equal((await fetch(`${site.url}/moved`, { maxRedirects: 1 })).status, 200)
    }
    t.equal((await fetch(`${site.url}/ten`, { maxBytes: 10 })).body.length, 10)
    await t.rejects(fetch(`${site.url}/ten`, { maxBytes: 9 }), { problem: 'invalid' })
    t.equal(readRetryAfterOrResetSeconds(await fetch(`${site.url}/limited`)), 7)
    for (const path of ['/silent', '/endless']) {
      await t.rejects(fetch(site.url + path, { timeoutMs: 50 }), { problem: 'unreachable' })
    }
  })
}

t.test('a fetch that returns bytes keeps its own rules', async (t) => {
  const site = await startSite(t)
  const fetch = wrapCustomFetchWithLimits(async (url, options) => {
    const response = await globalThis.fetch(url, options)
    await sleep(20)
    return { status: response.status, body: Buffer.from(await response.arrayBuffer()) }
  })
  t.equal((await fetch(`${site.url}/moved`)).status, 200, 'it follows redirects')
  shorten(t, FETCH_TIMING, { timeoutMs: 1 })
  t.equal((await fetch(`${site.url}/ten`, { maxBytes: 9 })).body.length, 10)
})
