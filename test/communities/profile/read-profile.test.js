import { jsonToLex } from '@atproto/lexicon'
import fc from 'fast-check'
import { computeBlobCid } from '#src/communities/cid.js'
import { parseProfileRecord } from '#src/communities/profile/read-profile.js'
import { lexicons } from '#src/lexicons/index.js'
import { truncateToGraphemeAndByteLimits } from '#src/text.js'
import t from '../../helpers/tap.js'

const FALLBACK = {
  name: 'fallback',
  createdAt: '2025-01-01T00:00:00.000Z',
  createdBy: 'did:web:creator.test',
  hostedBy: 'did:web:host.test',
}

/** As the Go AppView writes it. */
const RECORD = {
  $type: 'social.coves.community.profile',
  name: 'Hiking',
  visibility: 'unlisted',
  hostedBy: 'did:web:trails.test',
  createdBy: 'did:web:walker.test',
  createdAt: '2025-03-04T05:06:07-08:00',
  federation: { allowExternalDiscovery: false },
  displayName: '',
  description: '',
  owner: 'did:web:c-hiking.trails.test',
  subscriberCount: 900,
}

const FAMILY = '👨‍👩‍👧‍👦'
const cid = computeBlobCid(Buffer.from('image'))
const blob = { $type: 'blob', ref: { $link: cid }, mimeType: 'image/gif', size: 6 * 2 ** 20 }
const read = (change) => parseProfileRecord({ ...RECORD, ...change }, FALLBACK)

function assertViewable({ $type, avatar, banner, ...profile }) {
  const images = { ...(avatar && { avatar }), ...(banner && { banner }) }
  lexicons.assertValidRecord($type, jsonToLex({ $type, ...profile, ...images }))
  const counts = { subscriberCount: 0, memberCount: 0, postCount: 0 }
  const names = { did: 'did:web:a.test', handle: 'a.test', displayHandle: '!a@test' }
  const view = { ...names, ...counts, displayName: profile.name, ...profile }
  const result = lexicons.validate('social.coves.community.defs#communityViewDetailed', view)
  if (!result.success) throw result.error
}

t.test('a record of the Go AppView is read, without what we do not know', async (t) => {
  const { displayName, description, owner, subscriberCount, ...known } = RECORD
  t.strictSame(read({}), { ...known, allowExternalDiscovery: false })
  t.equal(read({ $type: 'social.coves.community.post' }), undefined)
  t.equal(parseProfileRecord({ ...RECORD, name: 7 }, {}), undefined)
})

t.test("our lexicons accept the Go AppView's records as they are", async (t) => {
  const { visibility, ...profile } = RECORD
  const many = Array(30).fill('item')
  const wide = {
    name: 'n'.repeat(63),
    description: 'd'.repeat(3000),
    rules: many,
    categories: many,
  }
  const { createdAt, owner: subject } = RECORD
  for (const record of [
    { ...profile, ...wide, language: 'English, mostly', avatar: blob },
    { $type: 'social.coves.community.subscription', subject, createdAt },
  ]) {
    t.doesNotThrow(() => lexicons.assertValidRecord(record.$type, jsonToLex(record)))
  }
})

t.test('each field is kept, mended, dropped or taken from the fallback', async (t) => {
  const many = Array.from({ length: 30 }, (_, index) => `item ${index}`)
  for (const [field, given, expected] of [
    ['name', 'n'.repeat(64), 'n'.repeat(63)],
    ['name', ' \0 ', FALLBACK.name],
    ['createdBy', 'did:plc:', FALLBACK.createdBy],
    ['hostedBy', ['did:web:a.test'], FALLBACK.hostedBy],
    ...['9999-01-01T00:00:00Z', '0001-01-01T00:00:00Z', '2025-02-31T00:00:00Z', 'today', 5].map(
      (date) => ['createdAt', date, FALLBACK.createdAt],
    ),
    ['createdAt', '2025-03-04T05:06:07.123456789Z', '2025-03-04T05:06:07.123456789Z'],
    ['visibility', undefined, 'public'],
    ['visibility', 'Unlisted', 'unlisted'],
    ['visibility', 'members-only', 'private'],
    ['visibility', false, 'private'],
    ['displayName', 'a\0b\ud800', 'ab\ufffd'],
    ['displayName', { text: 'a' }, undefined],
    ['displayName', FAMILY.repeat(129), FAMILY.repeat(128)],
    ['displayName', `ab${'\u0301'.repeat(9000)}`, 'a'],
    ['description', 'd'.repeat(3000), 'd'.repeat(1000)],
    ['rules', [null, '', { title: 'a' }, ...many], many.slice(0, 10)],
    ['rules', 'be kind', undefined],
    ['categories', ['c'.repeat(51), ...many], ['c'.repeat(50), 'item 0', 'item 1']],
    ['moderationType', 'anarchy', undefined],
    ['language', 'pt_BR', 'pt-BR'],
    ['language', 'English, mostly', undefined],
    ['avatar', { ...blob, extra: 1 }, blob],
    ['avatar', { cid, mimeType: 'image/gif' }, { ...blob, size: 0 }],
    ['avatar', { ...blob, mimeType: 'image/svg+xml' }, undefined],
    ['banner', { ...blob, size: blob.size + 1 }, undefined],
    ['banner', { ...blob, ref: { $link: '../secret' } }, undefined],
    ['banner', 'https://images.test/a.png', undefined],
  ]) {
    const profile = read({ [field]: given })
    t.strictSame(profile[field], expected, `${field}: ${JSON.stringify(given)?.slice(0, 40)}`)
    assertViewable(profile)
  }
})

t.test('discovery is allowed unless either flag says otherwise', async (t) => {
  for (const [nested, flat, expected] of [
    [undefined, undefined, true],
    [true, undefined, true],
    [undefined, false, false],
    [false, true, false],
    [true, false, false],
    ['false', undefined, false],
  ]) {
    const change = { federation: { allowExternalDiscovery: nested }, allowExternalDiscovery: flat }
    t.equal(read(change).allowExternalDiscovery, expected, `${nested} and ${flat}`)
  }
})

t.test('any values give a profile that can be shown, and that reads as itself', async (t) => {
  const fields = [...Object.keys(RECORD).slice(1), 'rules', 'categories', 'language', 'avatar']
  const value = fc.oneof(
    fc.jsonValue(),
    fc.string({ unit: 'binary', size: 'large' }),
    fc.date().map((date) => date.toJSON()),
  )
  const property = fc.property(fc.dictionary(fc.constantFrom(...fields), value), (change) => {
    const profile = read(change)
    assertViewable(profile)
    return JSON.stringify(parseProfileRecord(profile, {})) === JSON.stringify(profile)
  })
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 200 }))
})

t.test('text is cut where one pass over the whole of it would cut', async (t) => {
  const parts = fc.constantFrom(
    'a',
    '🇳',
    '🏽',
    '👩',
    '\u200d',
    FAMILY,
    '\u0301'.repeat(150),
    '\r\n',
  )
  const texts = fc.array(parts, { size: 'large' }).map((all) => all.join(''))
  const property = fc.property(texts, fc.nat(300), fc.nat(9000), (text, graphemes, bytes) => {
    const kept = [...new Intl.Segmenter().segment(text)].slice(0, graphemes).map((s) => s.segment)
    let total = 0
    const fitting = kept.filter((grapheme) => {
      total += Buffer.byteLength(grapheme)
      return total <= bytes
    })
    return truncateToGraphemeAndByteLimits(text, graphemes, bytes) === fitting.join('')
  })
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 40 }))
})

t.test('a megabyte in every field takes little work', async (t) => {
  for (const unit of ['a', '\0a', FAMILY, '\u0301', '🇳']) {
    const huge = unit.repeat(2 ** 20 / unit.length)
    const lists = { rules: Array(1e5).fill(huge), contentWarnings: Array(1e5).fill(huge) }
    const fields = [...Object.keys(RECORD).slice(1), 'language'].map((field) => [field, huge])
    const before = process.cpuUsage()
    const profile = read({ ...Object.fromEntries(fields), ...lists })
    const ms = process.cpuUsage(before).user / 1000
    t.ok(ms < 250, `${ms} ms`)
    assertViewable(profile)
  }
})
