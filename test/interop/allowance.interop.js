import { once } from 'node:events'
import { request } from 'node:http'
import t from 'tap'
import { build } from '../helpers/build.js'
import { imageInput, png } from '../helpers/images.js'
import { blockOf } from '../helpers/runbook.js'
import { pdsSettings, startHost } from './support/appview.js'
import { newCommunity } from './support/community.js'
import { answerLost, unreached } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const TOO_LONG = 'x'.repeat(20)

const [, documented] = blockOf('hosting', 'sh', 'PDS_RATE_LIMIT_BYPASS_IPS').trim().split('=')
const reference = await new Reference().start(t, {
  PDS_RATE_LIMITS_ENABLED: 'true',
  PDS_RATE_LIMIT_BYPASS_IPS: `${documented.replaceAll('10.0.0.', '127.0.0.')},127.0.0.9`,
})
const host = await startHost(t, reference, { RATE_LIMIT_WRITES: '', RATE_LIMIT_CREATES: '' })
const { server, network, proxy } = host
const subscriber = await reference.signUp()

const times = (count, job) => Promise.all(Array.from({ length: count }, (_, i) => job(i)))
const countOf = (start, list) => list.filter((item) => item.startsWith(start)).length
const uploadsOf = async (job) => countOf('uploadBlob', await proxy.trace(job))
const asNewUser = () => newCommunity({ ...host, alice: network.user() }, reference)

t.test('creates that the PDS refuses are charged, and share one invite code', async (t) => {
  const user = network.user()
  let outcomes
  const calls = await proxy.trace(async () => {
    outcomes = await times(100, (i) => server.outcome('create', user, { name: TOO_LONG + i }))
  })
  t.equal(countOf('rate_limit_creates', outcomes), 90)
  t.equal(countOf('createAccount', calls), 10)
  t.equal((await reference.spareInvites()).length, 1)
  t.equal(await server.outcome('create', network.user(), { name: 'next' }), 'ok')
  t.strictSame(await reference.spareInvites(), [])
})

t.test("sign-ins to a stranger's handle are charged too", async (t) => {
  await reference.signUp('c-person')
  const user = network.user()
  const create = () => server.outcome('create', user, { name: 'person' })
  t.equal(countOf('createSession', await proxy.trace(() => times(15, create))), 10)
})

t.test('refusals that never reach the PDS, and its outages, cost no create', async (t) => {
  const user = network.user()
  const create = (name) => server.outcome('create', user, { name })
  t.strictSame(await proxy.trace(() => times(24, (i) => create(i % 2 ? 'next' : '-'))), [])
  await proxy.during('describeServer', unreached, () => times(12, (i) => create(`down-${i}`)))
  t.equal(await create('up'), 'ok')
})

t.test('a code is reused after an outage, and replaced if it was disabled', async (t) => {
  const user = network.user()
  const create = (name) => server.outcome('create', user, { name })
  await proxy.during('createAccount', unreached, () => create('again'))
  t.equal(countOf('createInviteCode', await proxy.trace(() => create('again'))), 0)

  await create(TOO_LONG)
  const codes = await reference.spareInvites()
  await reference.api.admin.disableInviteCodes({ codes }, reference.asAdmin)
  t.equal(await create('anew'), 'ok')
})

t.test('no image is uploaded twice', async (t) => {
  const { update, putRecord, record, blobs } = await asNewUser()
  const both = (shade) => ({
    ...imageInput('avatar', png(shade)),
    ...imageInput('banner', png(shade)),
  })
  t.equal(await uploadsOf(() => update(both(0))), 0, 'one that the record names')
  t.equal(await uploadsOf(() => update(both(1))), 1, 'one in both fields')
  for (const [index, fault] of [unreached, answerLost].entries()) {
    const retried = async () => {
      await proxy.during('putRecord', fault, () => update(both(2 + index)))
      t.equal((await update(both(2 + index))).status, 200)
    }
    t.equal(await uploadsOf(retried), 1, 'on a retry')
  }
  await putRecord({ ...(await record()), missed: true })
  t.equal(await uploadsOf(() => update(both(4))), 1, 'after a lost swap')
  t.equal(await uploadsOf(() => update(both(0))), 1, 'but one that the PDS has dropped is')
  t.strictSame(await blobs(), [(await record()).avatar.ref.$link])
})

t.test('one user gets a tenth of the uploads of a day', async (t) => {
  const { update } = await asNewUser()
  const images = (i) => ({
    ...imageInput('avatar', png(2 * i)),
    ...imageInput('banner', png(2 * i + 1)),
  })
  let last
  const flood = async () => {
    for (let i = 1; i <= 55; i++) last = await update(images(i))
  }
  t.equal(await uploadsOf(flood), 99, 'after the one of the create')
  t.has(last, { status: 429, headers: { 'ratelimit-policy': '100;w=86400' } })
  t.equal((await update({ description: 'Words go on' })).status, 200)
  t.ok((await asNewUser()).did, 'and so do other users')
})

t.test('every call of an update or a delete is charged, a failed one too', async (t) => {
  const frugal = await host.replica({ RATE_LIMIT_WRITES: '33' })
  const { update, remove } = await asNewUser()
  const lostSwap = () => ({ status: 400, body: '{"error":"InvalidSwap"}' })
  const spin = () => proxy.during('putRecord', lostSwap, () => update({ description: 'x' }, frugal))
  t.equal(frugal.reasonOf(await spin()), 'rate_limit_pds_calls')
  const refused = async () => t.equal(frugal.reasonOf(await remove(frugal)), 'rate_limit_pds_calls')
  t.strictSame(await proxy.trace(refused), [])
})

t.test('so are the subscription records of a user of the same PDS', async (t) => {
  const env = { ...pdsSettings(reference), PLC_DIRECTORY_URL: reference.plcUrl }
  const { app, server } = await build(t, env)
  const { did: community } = await server.ok('create', subscriber.token, { name: 'charged' })
  const charge = t.capture(app.limits.pdsCalls, 'countUseOrThrow', async () => {})
  for (const name of ['subscribe', 'unsubscribe'])
    await server.ok(name, subscriber.token, { community })
  t.strictSame(charge.args(), [[subscriber.did], [subscriber.did]])
})

/** Spends all the createAccount calls that the PDS allows this address. */
const spendSignUps = ({ api }) =>
  times(101, () => api.server.createAccount({ handle: 'a.coves.test' }).catch(() => {}))

t.test("the PDS's 429 is a 503 that says how long to wait", async (t) => {
  await spendSignUps(reference)
  const user = network.user()
  const onlyReset = async (forward) => {
    const { headers, ...answer } = await forward()
    return { ...answer, headers: { 'ratelimit-reset': headers['ratelimit-reset'] } }
  }
  const create = () => server.call('create', user, { name: 'late' })
  for (const answer of [await create(), await proxy.during('createAccount', onlyReset, create)]) {
    t.strictSame([answer.status, server.reasonOf(answer)], [503, 'pds_rate_limited'])
    const wait = Number(answer.headers['retry-after'])
    t.ok(wait > 60 && wait <= 300, `${wait} s`)
  }
})

t.test("so is a 429 from a subscriber's own PDS", async (t) => {
  const { server } = await build(t, { PLC_DIRECTORY_URL: reference.plcUrl })
  const { did: community } = await server.ok('create', subscriber.token, { name: 'birds' })
  // A delete costs an account 1 of its 5,000 points an hour, also if it is refused.
  const write = { $type: 'com.atproto.repo.applyWrites#delete', collection: 'a.b.c', rkey: 'a' }
  const input = { repo: subscriber.did, writes: Array(1000).fill(write) }
  await times(5, () => subscriber.agent.com.atproto.repo.applyWrites(input).catch(() => {}))
  const { status, headers } = await server.call('subscribe', subscriber.token, { community })
  t.equal(status, 503)
  t.ok(Number(headers['retry-after']) > 3000)
})

/** Asks for an account by a direct IPv4 connection from a loopback address. Returns the answer. */
async function signUpFrom(localAddress) {
  const { port } = new URL(reference.url)
  const path = '/xrpc/com.atproto.server.createAccount'
  const headers = { 'content-type': 'application/json' }
  const sent = request({ host: '127.0.0.1', port, localAddress, path, method: 'POST', headers })
  const [response] = await once(sent.end('{"handle":"a.coves.test"}'), 'response')
  return response.resume()
}

t.test('PDS_RATE_LIMIT_BYPASS_IPS lifts the limits, as the manual writes it', async (t) => {
  const statuses = async (address) =>
    new Set((await times(101, () => signUpFrom(address))).map(({ statusCode }) => statusCode))
  t.strictSame(await statuses('127.0.0.5'), new Set([400]))
  const isPlainEnough = !(await statuses('127.0.0.9')).has(429)
  t.equal(isPlainEnough, !reference.isDualStack, 'the plain form alone does not')
})
