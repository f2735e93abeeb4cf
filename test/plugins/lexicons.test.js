import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { loadLexicons } from '#src/lexicons/index.js'
import { generateTypes } from '../../src/dev/lexicon-types.js'
import { CHECKOUT, copyOfCheckout, run } from '../helpers/install.js'
import { scratchFolder } from '../helpers/stores.js'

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
  for (const name of ['get', 'profile']) {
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
  const types = generateTypes(folder).replace(/\s+/g, ' ')
  t.match(types, 'export type PostReply = Array<"yes" | "no">')
  const rest = '/** Ends *\\/ early */ "x-note"?: string reply?: PostReply | null }'
  t.match(types, `'a.b.post': { input: { size: number ${rest} output: { size?: number ${rest} }`)

  const committed = readFileSync(join(CHECKOUT, 'src/lexicons/types.ts'), 'utf8')
  t.equal(committed, generateTypes(join(CHECKOUT, 'lexicons')))
})
