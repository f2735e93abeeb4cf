// A client that is built on @atproto/lex throws on a whole answer if one field of one view is invalid.
import { LexiconIterableIndexer, LexiconSchemaBuilder } from '@atproto/lex-document'
import t from 'tap'
import { computeBlobCid, computeRecordCid } from '../../dist/src/communities/cid.js'
import { indexRemoteProfile } from '../../dist/src/communities/mirror.js'
import { applySubscriptionRecordChanges } from '../../dist/src/communities/subscriptions/records.js'
import { build } from '../helpers/build.js'
import { readLexicons } from '../helpers/client.js'
import { imageInput, png } from '../helpers/images.js'

const indexer = new LexiconIterableIndexer(readLexicons())
const [DETAILED, PAGE] = await Promise.all(
  ['communityViewDetailed', 'communityPage'].map((name) =>
    LexiconSchemaBuilder.build(indexer, `social.coves.community.defs#${name}`),
  ),
)
const LANGUAGES = ['english', 'English', 'EN', 'abcd', 'de-1901-1901', 'en-a-bb-a-cc', 'i-klingon']
const AWKWARD_TEXTS = [
  '👩‍👩‍👧‍👦',
  'क्षि',
  'e\u0301\u0301',
  '🇳🇱',
  '\r\n',
  '\ud83d',
  '\0',
  'ᄀ',
  '\u200d',
]

const { app, server, alice } = await build(t)
const write = (job) => app.database.writeExclusive(job)

/** Checks a community's three views, and returns the detailed one. */
async function assertValidViews(t, did, what) {
  const view = await server.ok('get', alice, { community: did })
  const pages = [
    await server.ok('list', alice, { sort: 'new', creator: view.createdBy, limit: 100 }),
    await server.ok('search', alice, { q: did }),
  ]
  const results = [DETAILED.safeValidate(view), ...pages.map((page) => PAGE.safeValidate(page))]
  const isListed = pages.every(({ communities }) => communities.some((each) => each.did === did))
  const refusals = results.filter(({ success }) => !success).map(({ reason }) => reason.message)
  t.strictSame({ refusals, isListed }, { refusals: [], isListed: true }, what)
  return view
}

t.test('a language that an earlier release stored is left out if it is refused', async (t) => {
  const input = { name: 'old', language: 'en-GB', ...imageInput('avatar', png()) }
  const { did } = await server.ok('create', alice, input)
  const view = await assertValidViews(t, did, 'en-GB')
  t.equal(view.language, 'en-GB')
  t.notOk(
    DETAILED.safeValidate({ ...view, language: 'english' }).success,
    'the validator is strict',
  )

  const stored = app.database.read.selectFrom('communities').select('record')
  const profile = JSON.parse((await stored.executeTakeFirst()).record)
  for (const language of LANGUAGES) {
    const record = JSON.stringify({ ...profile, language })
    await write((db) => db.updateTable('communities').set({ record }).execute())
    await assertValidViews(t, did, language)
  }
})

t.test("whatever another host's record holds, its views are valid", async (t) => {
  const blob = {
    $type: 'blob',
    ref: { $link: computeBlobCid(png()) },
    mimeType: 'image/png',
    size: 1,
  }
  const dates = [
    '2020-01-01T00:00:00-00:00',
    '2020-01-01T00:00:00+23:59',
    '2020-01-01T00:00:00.123456789Z',
    '2020-01-01t00:00:00z',
    '2020-02-30T00:00:00Z',
    '2016-12-31T23:59:60Z',
    '1969-12-31T23:59:59-14:00',
    '0000-01-01T00:00:00Z',
    '2020-01-01',
  ]
  const dids = [
    'did:web:localhost%3A8081',
    'did:web:a%',
    'did:x:%zz',
    'did:X:a',
    'did:a:b:',
    'a.test',
  ]
  const records = [
    ...LANGUAGES.map((language) => ({ language })),
    ...dates.map((createdAt) => ({ createdAt })),
    ...[...dids, `did:web:${'a'.repeat(2040)}`, `did:${'a'.repeat(3000)}:b`].map((did) => ({
      createdBy: did,
      hostedBy: did,
    })),
    ...AWKWARD_TEXTS.map((unit) => {
      const text = unit.repeat(1500)
      const list = Array(30).fill(text)
      return {
        displayName: text,
        description: text,
        rules: list,
        categories: list,
        contentWarnings: list,
      }
    }),
    { avatar: blob, banner: { cid: blob.ref.$link, mimeType: 'image/png' } },
    { name: 'x'.repeat(200), moderationType: 'anarchy', rules: [1, null, {}], description: 7 },
  ]
  for (const [index, record] of records.entries()) {
    const handle = `c-n${index}.other.test`
    const found = { did: `did:web:${handle}`, handle, cid: computeRecordCid({ index }), record }
    await write((db) => indexRemoteProfile(db, found, 'coves.test'))
    await assertValidViews(t, found.did, JSON.stringify(record).slice(0, 60))
  }
})

t.test('a subscription has a valid URI under any record key', async (t) => {
  for (const [index, rkey] of ['self', 'a:b~c.d-e_f', 'x'.repeat(512)].entries()) {
    const { did } = await server.ok('create', alice, { name: `keys${index}` })
    const found = { rkey, cid: computeRecordCid({}), record: { subject: did } }
    await write((db) => applySubscriptionRecordChanges(db, alice.did, { put: [found], remove: [] }))
    const { viewer } = await assertValidViews(t, did, rkey.slice(0, 20))
    t.match(viewer, { subscriptionUri: rkey, subscriptionPublished: true })
  }
})
