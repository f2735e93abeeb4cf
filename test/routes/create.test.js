import * as dagCbor from '@ipld/dag-cbor'
import { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'
import { tally, times } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { imageInput, png } from '../helpers/images.js'
import t from '../helpers/tap.js'

const FAMILY = '👨‍👩‍👧‍👦'

t.test('the answer names the record, and get shows every field', async (t) => {
  const { server, network, alice } = await build(t)
  const fields = {
    displayName: 'Gaming 🎮',
    description: `'); drop table communities; --\n<b>`,
    visibility: 'unlisted',
    rules: ['Be kind'],
    categories: ['Games'],
    language: 'en-GB',
    allowExternalDiscovery: false,
    moderationType: 'sortition',
    contentWarnings: ['spoilers'],
  }
  const ignored = {
    hostedByDid: 'did:web:other.test',
    createdBy: 'did:plc:other',
    subscriberCount: 9,
  }
  const created = await server.ok('create', alice, {
    name: ' Gaming ',
    createdByDid: alice.did,
    ...ignored,
    ...fields,
  })
  const view = await server.ok('get', undefined, { community: created.did })

  const did = 'did:web:c-gaming.coves.test'
  const handle = 'c-gaming.coves.test'
  const fixed = {
    name: 'Gaming',
    createdAt: view.createdAt,
    createdBy: alice.did,
    hostedBy: network.audience,
  }
  const federation = { allowExternalDiscovery: fields.allowExternalDiscovery }
  const bytes = dagCbor.encode({
    $type: 'social.coves.community.profile',
    ...fixed,
    ...fields,
    federation,
  })
  const cid = CID.createV1(dagCbor.code, await sha256.digest(bytes)).toString()
  t.strictSame(created, {
    uri: `at://${did}/social.coves.community.profile/self`,
    cid,
    did,
    handle,
  })
  const counts = { subscriberCount: 0, memberCount: 0, postCount: 0 }
  t.strictSame(view, {
    did,
    handle,
    displayHandle: '!gaming@coves.test',
    ...fixed,
    ...fields,
    ...counts,
  })
})

t.test('bad input names the field and the rule, and takes no name', async (t) => {
  const { server, alice, bob } = await build(t)
  for (const [input, message] of [
    [{ name: undefined }, 'name is required'],
    [{ name: 7 }, 'name must be a string'],
    ...['-a', 'a-', 'a b', 'a_b', 'a.b', 'é', '\u212a', 'a'.repeat(62)].map((name) => [
      { name },
      'name must be 1 to 61 ASCII',
    ]),
    [{ createdByDid: bob.did }, "createdByDid must be the caller's DID"],
    [{ displayName: FAMILY.repeat(129) }, 'displayName must not be longer than 128 graphemes'],
    [{ description: 'x'.repeat(1001) }, 'description must not be longer than 1000 graphemes'],
    [{ description: 'x'.repeat(4_000_000) }, 'description must not be longer than 1000 graphemes'],
    [{ description: 'a\0b' }, 'description must be valid Unicode text with no NUL'],
    [{ description: '\ud83d' }, 'description must be valid Unicode text'],
    [{ visibility: 'secret' }, 'visibility must be one of (public|unlisted|private)'],
    [{ rules: 'Be kind' }, 'rules must be an array'],
    [{ rules: Array(11).fill('x') }, 'rules must not have more than 10 elements'],
    [{ rules: ['x', 'x'.repeat(201)] }, 'rules/1 must not be longer than 200 graphemes'],
    [{ categories: ['a', 'b', 'c', 'd'] }, 'categories must not have more than 3 elements'],
    [{ language: 'not a tag' }, 'language must be a well-formed BCP 47 language tag'],
    [{ allowExternalDiscovery: 'yes' }, 'allowExternalDiscovery must be a boolean'],
    [{ moderationType: 'king' }, 'moderationType must be one of'],
  ]) {
    const { status, body } = await server.call('create', alice, { name: 'gaming', ...input })
    t.strictSame(
      [status, body.error, body.message.slice(0, message.length)],
      [400, 'InvalidRequest', message],
    )
  }
  t.equal(await server.outcome('create', alice, { name: 'gaming' }), 'ok')
})

t.test('a name is unique in any case, under concurrent calls', async (t) => {
  const { server, network } = await build(t)
  const outcomes = await times(30, (i) =>
    server.outcome('create', network.user(), { name: i % 2 ? 'gaming' : 'GAMING' }),
  )
  t.strictSame(tally(outcomes), { ok: 1, NameTaken: 29 })
})

t.test('COMMUNITY_CREATORS limits create and nothing else', async (t) => {
  const creator = 'did:plc:aaaaaaaaaaaaaaaaaaaaaaaa'
  const { server, network, bob } = await build(t, {
    COMMUNITY_CREATORS: `did:web:other.test, ${creator}`,
  })
  const { status, body } = await server.call('create', bob, { name: 'gaming' })
  t.strictSame([status, body.error], [403, 'CommunityCreationRestricted'])
  const { did: community } = await server.ok('create', network.user({ did: creator }), {
    name: 'gaming',
  })
  t.equal(await server.outcome('subscribe', bob, { community }), 'ok')
})

t.test('every form of reference finds the community', async (t) => {
  const { server, alice } = await build(t)
  const { did } = await server.ok('create', alice, { name: 'Gaming' })
  for (const community of [
    ` ${did} `,
    'c-gaming.coves.test',
    '@C-Gaming.Coves.Test',
    ' !GAMING@coves.test\n',
  ]) {
    t.equal((await server.ok('get', undefined, { community })).did, did, community)
  }
  for (const community of [
    'did:web:other.test',
    'c-gaming.other.test',
    '!gaming@other.test',
    'chess',
  ]) {
    t.equal(await server.outcome('get', undefined, { community }), 'NotFound', community)
  }
  for (const community of [undefined, ' ', '!gaming@', 'c-%', 'did:']) {
    t.equal(await server.outcome('get', undefined, { community }), 'InvalidRequest', community)
  }
})

t.test('every field at its longest fits in one request', async (t) => {
  const { server, alice } = await build(t)
  const input = {
    name: 'a'.repeat(61),
    displayName: FAMILY.repeat(128),
    description: FAMILY.repeat(1000),
    rules: Array(10).fill(FAMILY.repeat(200)),
    categories: Array(3).fill(FAMILY.repeat(50)),
    contentWarnings: Array(20).fill(FAMILY.repeat(50)),
    ...imageInput('avatar', png(1, 1_000_000)),
    ...imageInput('banner', png(2, 2_000_000)),
  }
  // As Python's json module writes it.
  const body = JSON.stringify(input).replace(
    /[^ -~]/g,
    (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
  const headers = { authorization: `Bearer ${alice.oauth()}` }
  const answer = await server.send('/xrpc/social.coves.community.create', {
    method: 'POST',
    headers,
    body,
  })
  t.equal(answer.status, 200)
})

t.test("NameTaken says when the community is the caller's own", async (t) => {
  const { server, alice, bob } = await build(t)
  const { did } = await server.ok('create', alice, { name: 'gaming' })
  const messageFor = async (user) =>
    (await server.call('create', user, { name: 'Gaming' })).body.message
  t.equal(await messageFor(alice), 'You have already created a community with this name')
  t.equal(await messageFor(bob), 'A community with this name already exists')
  await server.ok('delete', alice, { community: did })
  t.equal(await messageFor(alice), 'A community with this name already exists')
})
