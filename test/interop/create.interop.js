// `create` on the reference PDS: what it publishes, which names it gets, and how it survives faults.
import { isLanguageString, jsonToLex } from '@atproto/lex'
import { LexiconIterableIndexer, LexiconSchemaBuilder } from '@atproto/lex-document'
import fc from 'fast-check'
import t from 'tap'
import { Credentials } from '../../dist/src/communities/pds/credentials.js'
import { isStrictBcp47LanguageTag } from '../../dist/src/communities/profile/language.js'
import { parseProfileRecord } from '../../dist/src/communities/profile/read-profile.js'
import { readLexicons } from '../helpers/client.js'
import { imageInput, jpeg, png, webp } from '../helpers/images.js'
import { spawnServer } from '../helpers/process.js'
import { startHost } from './support/appview.js'
import { answerLost, FAULTS, unreached } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const { server, alice, bob, network, proxy, app, env, replica } = await startHost(t, reference)

const profileSchema = await LexiconSchemaBuilder.build(
  new LexiconIterableIndexer(readLexicons()),
  'social.coves.community.profile#main',
)
const isValidProfile = (record) => profileSchema.safeValidate(jsonToLex(record)).success

t.test('a community is an account with a did:plc', async (t) => {
  const { did, handle, uri, cid } = await server.ok('create', alice, { name: 'Gaming' })
  t.match(did, /^did:plc:/)
  t.equal(handle, 'c-gaming.coves.test')
  t.has(await (await fetch(`${reference.plcUrl}/${did}`)).json(), {
    alsoKnownAs: [`at://${handle}`],
    service: [{ serviceEndpoint: reference.url }],
  })
  t.has(await reference.record(uri), {
    cid,
    value: { name: 'Gaming', createdBy: alice.did, hostedBy: network.audience },
  })
  const { body } = await server.send('/.well-known/atproto-did', { headers: { host: handle } })
  t.equal(String(body), did, 'its handle resolves through this server too')
})

t.test('every profile field reaches the repository, under the CID that we return', async (t) => {
  const fields = {
    displayName: 'Cafe\u0301 ☕ 日本語',
    description: `مرحبا\n"quoted" \\ ${'👩‍👩‍👧‍👦'.repeat(900)}`,
    visibility: 'unlisted',
    rules: ['Sé amable', 'Не спамить'],
    categories: ['café', '音楽'],
    language: 'pt-BR',
    allowExternalDiscovery: false,
    moderationType: 'sortition',
    contentWarnings: ['spoilers'],
  }
  const { did, uri, cid } = await server.ok('create', alice, { name: 'cafe', ...fields })
  t.has(await reference.record(uri), { cid, value: fields })
  t.ok(isValidProfile((await reference.record(uri)).value), 'current validators accept it')

  const changes = { displayName: 'Ωμέγα', rules: [], description: '' }
  const updated = await server.ok('update', alice, { community: did, ...changes })
  const record = await reference.record(uri)
  t.not(updated.cid, cid)
  t.has(record, { cid: updated.cid, value: { displayName: 'Ωμέγα', language: 'pt-BR' } })
  t.strictSame([record.value.rules, record.value.description], [[], undefined])
})

for (const [type, bytes] of Object.entries({ png: png(), jpeg, webp })) {
  t.test(`${type} images become blobs of the account`, async (t) => {
    const input = (field) => imageInput(field, bytes, `image/${type}`)
    const { did, uri, cid } = await server.ok('create', alice, { name: type, ...input('avatar') })
    const created = await reference.record(uri)
    t.equal(created.cid, cid)
    t.ok(isValidProfile(created.value))
    t.strictSame(await reference.blob(did, created.value.avatar), bytes)

    const changes = { community: did, avatarBlob: '', ...input('banner') }
    const updated = await server.ok('update', alice, changes)
    const { cid: stored, value } = await reference.record(uri)
    t.equal(stored, updated.cid)
    t.equal(value.avatar, undefined)
    t.strictSame(await reference.blob(did, value.banner), bytes)
  })
}

t.test('the largest images fit, and a replaced one leaves the PDS', async (t) => {
  const images = {
    ...imageInput('avatar', png(1, 1_000_000)),
    ...imageInput('banner', png(2, 2_000_000)),
  }
  const { did, uri, cid } = await server.ok('create', alice, { name: 'large', ...images })
  t.equal((await reference.record(uri)).cid, cid)

  await server.ok('update', alice, { community: did, ...imageInput('avatar', png(3)) })
  const { avatar, banner } = (await reference.record(uri)).value
  const { cids } = (await reference.api.sync.listBlobs({ did })).data
  t.strictSame(cids.sort(), [avatar.ref.$link, banner.ref.$link].sort())
})

t.test('a private community is hidden here, and public on the PDS', async (t) => {
  const { did, uri } = await server.ok('create', alice, { name: 'quiet', visibility: 'private' })
  t.equal(await server.outcome('get', alice, { community: did }), 'ok')
  t.equal(await server.outcome('get', undefined, { community: did }), 'NotFound')
  t.has(await reference.record(uri), { value: { visibility: 'private', createdBy: alice.did } })
})

t.test('a community made before PDS_URL was set keeps working', async (t) => {
  const earlier = await replica({ PDS_URL: '' })
  const { did: community } = await earlier.ok('create', alice, { name: 'elder' })
  const accounts = await reference.accounts()

  const updated = await server.ok('update', alice, { community, description: 'Still here' })
  t.equal(updated.did, 'did:web:c-elder.coves.test')
  await server.ok('subscribe', alice, { community })
  t.has(await server.ok('get', alice, { community }), {
    description: 'Still here',
    subscriberCount: 1,
  })
  t.equal(await server.outcome('create', alice, { name: 'elder' }), 'NameTaken')
  t.strictSame(await reference.accounts(), accounts)
})

t.test('we accept exactly the languages that current validators accept', async (t) => {
  const subtag = fc.constantFrom(
    ...'en EN deu zh yue Hant US 419 1996 rozaj Rozaj a u x i ca gregory English jaja klingon'.split(
      ' ',
    ),
  )
  const random = fc.sample(fc.array(subtag, { minLength: 1, maxLength: 6 }), {
    seed: 1,
    numRuns: 20_000,
  })
  const tags = [
    ...random.map((parts) => parts.join('-')),
    'en-GB-oed',
    'zh-min-nan',
    'de-1996-1996',
    '',
  ]
  t.strictSame(
    tags.filter((tag) => isStrictBcp47LanguageTag(tag) !== isLanguageString(tag)),
    [],
  )
  t.ok(tags.filter(isStrictBcp47LanguageTag).length > 500)
})

t.test("the profile that we make of anyone's record is valid too", async (t) => {
  const { uri } = await server.ok('create', alice, {
    name: 'model',
    ...imageInput('avatar', png()),
  })
  const { value } = await reference.record(uri)
  const dates = ['2020-02-30T00:00:00Z', '2020-01-01T00:00:00-00:00', '2020-01-01T00:00:00+23:59']
  for (const change of [
    ...[...dates, '2020-01-01t00:00:00z', '2020-01-01T23:59:60Z'].map((createdAt) => ({
      createdAt,
    })),
    ...['did:PLC:a', 'did:plc:a%', 'did:plc:a:', `did:a:${'a'.repeat(2050)}`].map((createdBy) => ({
      createdBy,
    })),
    { name: 'é'.repeat(63), displayName: 'é'.repeat(9000), visibility: 'Secret' },
    { avatar: { cid: value.avatar.ref.$link, mimeType: 'image/png' } },
  ]) {
    const profile = parseProfileRecord({ ...value, ...change }, value)
    t.ok(isValidProfile(profile), JSON.stringify(change).slice(0, 60))
  }
  t.notOk(isValidProfile({ ...value, createdAt: 'yesterday' }), 'the validator does refuse')
})

// Names

const create = (user, name) => server.call('create', user, { name })
const reservations = (name) =>
  app.database.read.selectFrom('pds_accounts').selectAll().where('name_key', '=', name).execute()

async function refuses(t, name, status, message) {
  const accounts = await reference.accounts()
  t.match(await create(alice, name), { status, body: { message } })
  t.strictSame(await reference.accounts(), accounts, 'no account is made')
  t.strictSame(await reservations(name), [], 'the name is not held')
}

t.test('a name that is too long for a handle', async (t) => {
  t.equal((await create(alice, 'a'.repeat(16))).status, 200)
  for (const length of [17, 61]) await refuses(t, 'a'.repeat(length), 400, /name is too long/)
})

t.test('a refused name does not spoil a create that waits behind it', async (t) => {
  const names = ['c'.repeat(17), 'd'.repeat(17), 'patient']
  const answers = await Promise.all(names.map((name) => create(alice, name)))
  t.strictSame(
    answers.map(({ status }) => status),
    [400, 400, 200],
  )
})

t.test('a name that the PDS reserves', async (t) => {
  // The reference PDS reserves nothing that starts with "c-", so it is asked for one that it does.
  const asAdmin = (forward, { body }) =>
    forward({ body: JSON.stringify({ ...JSON.parse(body), handle: 'admin.coves.test' }) })
  await proxy.during('createAccount', asAdmin, () => refuses(t, 'admin', 409, /reserved/))
  t.equal((await create(bob, 'admin')).status, 200)
})

t.test("a name whose handle is somebody's account", async (t) => {
  const { agent } = await reference.signUp('c-person')
  await refuses(t, 'person', 409, /taken/)
  await agent.updateHandle({ handle: 'moved.coves.test' })
  t.equal((await create(bob, 'person')).status, 200)
})

t.test('a name whose handle is a deactivated account', async (t) => {
  const { agent } = await reference.signUp('c-dormant')
  await agent.com.atproto.server.deactivateAccount({})
  await refuses(t, 'dormant', 409, /taken/)
})

t.test("a name whose unfinished create's account has been closed", async (t) => {
  await proxy.during('putRecord', answerLost, () => create(alice, 'closed'))
  await reference.api.server.deactivateAccount({}, proxy.asCommunity)
  t.has(await create(alice, 'closed'), { status: 409, body: { error: 'NameTaken' } })
})

t.test('a refusal frees a name that an outage had left reserved', async (t) => {
  const name = 'b'.repeat(17)
  await proxy.during('createAccount', unreached, () => create(alice, name))
  t.equal((await reservations(name)).length, 1)
  await refuses(t, name, 400, /name is too long/)
})

t.test('after an hour, an abandoned name and its account pass to the next creator', async (t) => {
  await proxy.during('putRecord', answerLost, () => create(alice, 'abandoned'))
  const accounts = await reference.accounts()
  const reserved = (minutesAgo) =>
    app.database.write((db) =>
      db
        .updateTable('pds_accounts')
        .set({ reserved_at: Date.now() - minutesAgo * 60_000 })
        .where('name_key', '=', 'abandoned')
        .execute(),
    )

  await reserved(59)
  t.equal((await create(bob, 'abandoned')).status, 409)
  await reserved(61)
  const { uri, cid } = await server.ok('create', bob, { name: 'abandoned' })
  t.has(await reference.record(uri), { cid, value: { createdBy: bob.did } })
  t.strictSame(await reference.accounts(), accounts)
})

t.test('a failed attempt cannot drop the password of another in the same instant', async (t) => {
  const store = new Credentials(app.database, app.config.pds)
  const now = Date.now()
  t.capture(Date, 'now', () => now)
  const first = await store.reservePdsAccountName('twins', alice.did, 'first')
  const second = await store.reservePdsAccountName('twins', alice.did, 'second')
  await store.deleteAccountRowIfNoSession(first)
  t.has(await store.findPdsAccountByName('twins'), { sealed_password: 'first' })
  await store.deleteAccountRowIfNoSession(second)
  t.equal(await store.findPdsAccountByName('twins'), undefined)
})

// Faults and races

const BEFORE_ACCOUNT = ['describeServer', 'describeRepo', 'createInviteCode']
const FROM_ACCOUNT = ['createAccount', 'uploadBlob', 'putRecord']
const STEPS = [...BEFORE_ACCOUNT, ...FROM_ACCOUNT]

let count = 0
const newInput = () => ({ name: `name-${++count}`, ...imageInput('avatar', png(count)) })

/** `interrupt` spoils one create. Then the creator tries again, with a changed profile. */
async function survives(t, interrupt, { isHeld = true } = {}) {
  const input = newInput()
  const before = await reference.accounts()
  await interrupt(input)
  const community = `!${input.name}@coves.test`
  t.equal(await server.outcome('get', alice, { community }), 'NotFound', 'nothing shows yet')
  if (isHeld) t.equal(await server.outcome('create', bob, input), 'NameTaken', 'the name is held')

  const { did, uri, cid } = await server.ok('create', alice, { ...input, description: 'Retried' })
  const record = await reference.record(uri)
  t.has(record, { cid, value: { createdBy: alice.did, description: 'Retried' } })
  t.equal((await reference.blob(did, record.value.avatar)).toString('base64'), input.avatarBlob)
  t.strictSame(await reference.accounts(), [...before, did], 'there is one account')
}

async function fails(t, input, step, fault) {
  const answer = await proxy.during(step, fault, () => server.call('create', alice, input))
  t.has(answer, { status: 502, body: { error: 'UpstreamFailure' } })
}

t.test('these are all the steps of a create', async (t) => {
  t.strictSame(
    await proxy.trace(() => server.ok('create', alice, newInput())),
    STEPS.map((step) => `${step} ${step === 'describeRepo' ? 400 : 200}`),
  )
})

for (const step of STEPS) {
  for (const [name, fault] of Object.entries(FAULTS)) {
    t.test(`${step} ${name}`, (t) =>
      survives(t, (input) => fails(t, input, step, fault), { isHeld: FROM_ACCOUNT.includes(step) }),
    )
  }
}

for (const step of BEFORE_ACCOUNT) {
  t.test(`a failure at ${step} leaves the name free`, async (t) => {
    const input = newInput()
    await fails(t, input, step, unreached)
    t.equal(await server.outcome('create', bob, input), 'ok')
  })
}

for (const step of ['describeServer', 'describeRepo', 'createSession']) {
  t.test(`the account is made unseen, and the first retry fails at ${step}`, (t) =>
    survives(t, async (input) => {
      await fails(t, input, 'createAccount', answerLost)
      await fails(t, input, step, answerLost)
    }),
  )
}

for (const step of FROM_ACCOUNT) {
  for (const when of step === 'createAccount' ? ['before', 'after'] : ['after']) {
    t.test(`kill -9 ${when} ${step}`, (t) =>
      survives(t, async (input) => {
        const doomed = await spawnServer(t, env)
        const held = proxy.hold(step, when)
        const cutOff = t.rejects(doomed.server.call('create', alice, input))
        await held
        await doomed.stop('SIGKILL')
        await cutOff
      }),
    )
  }
}

t.test('a create that is overtaken on another server leaves the winner in place', async (t) => {
  const [input, other] = [newInput(), await replica()]
  const held = proxy.hold('putRecord', 'before')
  const slow = server.outcome('create', alice, { name: input.name, description: 'Slow' })
  const release = await held
  const { did, uri, cid } = await other.ok('create', alice, input)
  release()
  t.equal(await slow, 'NameTaken')
  const record = await reference.record(uri)
  t.equal(record.cid, cid)
  t.equal((await reference.blob(did, record.value.avatar)).toString('base64'), input.avatarBlob)
})

t.test('putting the winner back does not undo an update made meanwhile', async (t) => {
  const [{ name }, other] = [newInput(), await replica()]
  const writing = proxy.hold('putRecord', 'before')
  const slow = server.outcome('create', alice, { name })
  const write = await writing
  const { did: community, uri } = await other.ok('create', alice, { name })
  const restoring = proxy.hold('putRecord', 'before')
  write()
  const restore = await restoring
  const { cid } = await other.ok('update', alice, { community, description: 'Newer' })
  restore()
  t.equal(await slow, 'NameTaken')
  t.equal((await reference.record(uri)).cid, cid)
})

const OWN_NAME = { status: 409, body: { error: 'NameTaken', message: /^You have already created/ } }

t.test('the same create on two servers gives 200 and 409, if one signs up first', async (t) => {
  const [input, other] = [newInput(), await replica()]
  const held = proxy.hold('createAccount', 'before')
  const slow = server.call('create', alice, input)
  const release = await held
  const { uri, cid } = await other.ok('create', alice, input)
  release()
  t.match(await slow, OWN_NAME)
  t.equal((await reference.record(uri)).cid, cid)
})

t.test('and if the two sign-ups overlap', async (t) => {
  const other = await replica()
  for (let round = 0; round < 3; round++) {
    const [input, before] = [newInput(), await reference.accounts()]
    const answers = await Promise.all([server, other].map((at) => at.call('create', alice, input)))
    const [won, lost] = answers.sort((a, b) => a.status - b.status)
    t.equal(won.status, 200)
    t.match(lost, OWN_NAME)
    t.equal((await reference.record(won.body.uri)).cid, won.body.cid)
    t.strictSame(await reference.accounts(), [...before, won.body.did])
    t.equal(await server.outcome('update', alice, { community: input.name, rules: [] }), 'ok')
  }
})
