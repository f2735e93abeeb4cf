import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import fc from 'fast-check'
import { loadLexicons } from '#src/lexicons/index.js'
import { normalizeBcp47LanguageTag } from '#src/lexicons/input.js'
import { generateTypesFromLexicons } from '../../src/dev/lexicon-types.js'
import { build } from '../helpers/build.js'
import { CHECKOUT, copyOfCheckout, run } from '../helpers/install.js'
import { sized } from '../helpers/size.js'
import { scratchFolder } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const { server, alice, bob } = await build(t)
let count = 0

async function created(fields) {
  const { did } = await server.ok('create', alice, { name: `n${count++}`, ...fields })
  return server.ok('get', alice, { community: did })
}

async function refusal(name, input) {
  const { status, body } = await server.call(name, alice, input)
  return `${status} ${body.message}`
}

t.test('a value that can mean one thing is stored in its canonical form', async (t) => {
  for (const [field, sent, stored] of [
    ['description', null, undefined],
    ['rules', null, undefined],
    ['rules', '', undefined],
    ['avatarBlob', null, undefined],
    ['avatarMimeType', '', undefined],
    ['createdByDid', '', undefined],
    ['createdByDid', ` ${alice.did} `, undefined],
    ['visibility', 'Public', 'public'],
    ['visibility', ' UNLISTED ', 'unlisted'],
    ['visibility', '', 'public'],
    ['moderationType', 'Sortition', 'sortition'],
    ['moderationType', '', undefined],
    ['allowExternalDiscovery', 'False', false],
    ['allowExternalDiscovery', 0, false],
    ['allowExternalDiscovery', '0', false],
    ['allowExternalDiscovery', 1, true],
    ['allowExternalDiscovery', '', true],
    ['language', 'en_US', 'en-US'],
    ['language', ' ZH_hant_tw', 'zh-Hant-TW'],
    ['language', 'de-X-foo', 'de-x-foo'],
    ['language', 'X-fr-CH', 'x-fr-ch'],
    ['language', 'EN-gb-OED', 'en-GB-oed'],
    ['language', 'i-navajo', 'i-navajo'],
    ['description', ' True ', ' True '],
    ['rules', ['1', ' null'], ['1', ' null']],
  ]) {
    const view = await created({ [field]: sent })
    t.strictSame(view[field], stored, `${field}: ${JSON.stringify(sent)}`)
  }
})

t.test('on update, null leaves a field and an empty string removes text', async (t) => {
  const fields = { description: 'D', language: 'fr', rules: ['R'], visibility: 'unlisted' }
  const { did: community } = await created(fields)
  const all = (value) => Object.fromEntries(Object.keys(fields).map((name) => [name, value]))
  await server.ok('update', alice, { community, communityDid: null, ...all(null) })
  t.has(await server.ok('get', alice, { community }), fields)
  await server.ok('update', alice, { community, ...all('') })
  const { description, language, rules, visibility } = await server.ok('get', alice, { community })
  t.strictSame(
    [description, language, rules, visibility],
    [undefined, undefined, ['R'], 'unlisted'],
  )
})

t.test('an integer may be a string', async (t) => {
  const { did: community } = await created()
  const { uri } = await server.ok('subscribe', bob.session(), { community, contentVisibility: '4' })
  t.equal(bob.pds.records.get(uri).contentVisibility, 4)
})

t.test('parameters', async (t) => {
  const { did: community } = await created({ language: 'pt-BR' })
  await server.ok('subscribe', alice, { community })
  const dids = async (params) =>
    (await server.ok('list', alice, params)).communities.map(({ did }) => did)
  for (const params of [{ subscribed: 'True' }, { subscribed: 1 }, { language: 'PT_br' }]) {
    t.strictSame(await dids(params), [community], JSON.stringify(params))
  }
  t.strictSame(await dids({ sort: 'NEW', subscribed: 0 }), await dids({ sort: 'new' }))

  const token = alice.oauth()
  for (let n = 0; n < 101; n++) await server.ok('create', token, { name: `many${n}` })
  for (const limit of [101, 500, '9'.repeat(400)]) t.equal((await dids({ limit })).length, 100)
  t.equal((await server.ok('search', alice, { q: 'many', limit: 500 })).communities.length, 100)
})

t.test('what stays unclear is refused by name', async (t) => {
  const { did: community } = await created()
  for (const [name, input, message] of [
    ['create', { name: null }, 'name is required'],
    ['create', { name: '' }, 'name is required'],
    ['subscribe', { community: null }, 'community is required'],
    ['unsubscribe', { community: '' }, 'community is required'],
    ['subscribe', { community, contentVisibility: '6' }, 'contentVisibility can not be greater'],
    ['subscribe', { community, contentVisibility: '4.5' }, 'contentVisibility must be an integer'],
    ['subscribe', { community, contentVisibility: true }, 'contentVisibility must be an integer'],
    [
      'update',
      { community, allowExternalDiscovery: 2 },
      'allowExternalDiscovery must be a boolean',
    ],
    ['update', { community, allowExternalDiscovery: [1] }, 'allowExternalDiscovery must be a bool'],
    ['update', { community, language: 'en, fr' }, 'language must be a well-formed'],
    ['update', { community, rules: [null] }, 'rules/0 must be a string'],
    ['list', { limit: 0 }, 'limit can not be less than 1'],
    ['list', { subscribed: 'yes' }, 'subscribed must be a boolean'],
  ]) {
    t.match(await refusal(name, input), `400 ${message}`)
  }
  const { body } = await server.send('/xrpc/social.coves.community.list?sort=new&sort=active')
  t.equal(body.message, 'sort must be given only once')
})

t.test('data under a near miss of a name is ignored with a warning', async (t) => {
  const view = await created()
  const community = view.did
  for (const [sent, meant, value = 'aGk='] of [
    ['avatar', 'avatarBlob'],
    ['banner', 'bannerBlob', { $type: 'blob' }],
    ['avatarUrl', 'avatarBlob', 'https://photos.test/a.png'],
    ['display_name', 'displayName'],
    ['Description', 'description'],
    ['category', 'categories'],
  ]) {
    const warnings = [`${sent} is not a field of this method, and was ignored: send it as ${meant}`]
    t.hasStrict(await server.ok('update', alice, { community, [sent]: value }), { warnings })
    const fields = { name: `n${count++}`, [sent]: value }
    t.hasStrict(await server.ok('create', alice.oauth(), fields), { warnings })
  }
  t.strictSame(await server.ok('get', alice, { community }), view, 'nothing was stored')
  const two = await server.ok('update', alice, { community, display_name: 'A', category: 'b' })
  t.match(two.warnings, [/as displayName$/, /as categories$/])
  const subscribed = await server.ok('subscribe', bob, { community, content_visibility: 2 })
  t.match(subscribed.warnings, [/as contentVisibility$/])

  const avatar = `https://api.coves.test/xrpc/social.coves.community.getImage?community=${community}`
  for (const [name, fields] of Object.entries({
    'a view that is sent back': { ...view, avatar },
    'no data': { avatar: null, banner: '' },
    'both names': { display_name: 'Old', displayName: 'New' },
    unknown: { colour: 'red', $type: 'x', constructor: 1 },
  })) {
    t.notOk('warnings' in (await server.ok('update', alice, { community, ...fields })), name)
  }
})

t.test('a language tag only ever changes its case and separators', async (t) => {
  const subtag = fc.stringMatching(/^([a-zA-Z]{1,4}|[xX]|\d{3}|[a-z\d]{0,9})$/)
  const tags = fc.array(subtag, { minLength: 1, maxLength: 6 }).map((parts) => parts.join('-'))
  const keeps = (tag) => normalizeBcp47LanguageTag(tag).toLowerCase() === tag.toLowerCase()
  t.doesNotThrow(() => fc.assert(fc.property(tags, keeps), { numRuns: sized(200, 2000) }))
})

const FOLDER = 'lexicons/social/coves/community'
const get = readFileSync(join(CHECKOUT, FOLDER, 'get.json'), 'utf8')

t.test('a faulty lexicon is named in one line', async (t) => {
  for (const [file, text, message] of [
    ['get.json', get.replace('1,', '1,\n,'), /get\.json is not valid JSON: .+$/],
    ['get.json', '', /get\.json is not valid JSON: .+$/],
    ['get.json', '[]', /get\.json is not a valid lexicon: .+$/],
    [
      'get.json',
      get.replace('"string"', '"text"'),
      /get\.json is not a valid lexicon: .*properties\.community\.type: .+$/,
    ],
    [
      'get.json',
      get.replace('#community', '#x'),
      /get\.json refers to .+defs\.json does not define it$/,
    ],
    ['twin.json', get, /twin\.json has the same id as lexicons\S+get\.json$/],
    ['defs.json', undefined, /community\/defs\.json is missing$/],
  ]) {
    const root = scratchFolder(t)
    cpSync(join(CHECKOUT, 'lexicons'), join(root, 'lexicons'), { recursive: true })
    if (text === undefined) rmSync(join(root, FOLDER, file))
    else writeFileSync(join(root, FOLDER, file), text)
    t.throws(() => loadLexicons(pathToFileURL(join(root, 'lexicons/'))), { message })
  }
})

t.test('a missing lexicon stops the start', async (t) => {
  const cwd = copyOfCheckout(t)
  const env = { PORT: '0', LOG_LEVEL: 'silent', PLC_DIRECTORY_URL: 'http://127.0.0.1:9' }
  const options = { cwd, env, timeout: 60_000 }
  // The server looks for a record's lexicon before any method's, so the second case needs no new copy.
  for (const name of sized(['profile'], ['get', 'profile'])) {
    rmSync(join(cwd, FOLDER, `${name}.json`))
    await t.rejects(run([process.execPath, 'dist/src/cli.js'], options), {
      code: 1,
      stderr: new RegExp(`^${FOLDER}/${name}.json is missing.*\n$`),
    })
  }
})

t.test('the types follow the lexicons', async (t) => {
  const folder = scratchFolder(t)
  const properties = {
    size: { type: 'integer', default: 1 },
    'x-note': { type: 'string', description: 'Ends */ early' },
    reply: { type: 'ref', ref: '#reply' },
  }
  const schema = { type: 'object', nullable: ['reply'], properties }
  const body = { encoding: 'application/json', schema }
  const reply = { type: 'array', items: { type: 'string', enum: ['yes', 'no'] } }
  const defs = { main: { type: 'procedure', input: body, output: body }, reply }
  writeFileSync(join(folder, 'a.json'), JSON.stringify({ lexicon: 1, id: 'a.b.post', defs }))
  const types = generateTypesFromLexicons(folder).replace(/\s+/g, ' ')
  t.match(types, 'export type PostReply = Array<"yes" | "no">')
  const rest = '/** Ends *\\/ early */ "x-note"?: string reply?: PostReply | null }'
  t.match(types, `'a.b.post': { input: { size: number ${rest} output: { size?: number ${rest} }`)

  const committed = readFileSync(join(CHECKOUT, 'src/lexicons/types.ts'), 'utf8')
  t.equal(committed, generateTypesFromLexicons(join(CHECKOUT, 'lexicons')))
})
