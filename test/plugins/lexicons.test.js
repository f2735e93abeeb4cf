import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { loadLexicons } from '#src/lexicons/index.js'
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
  for (const name of ['get', 'profile']) {
    const cwd = copyOfCheckout(t)
    rmSync(join(cwd, FOLDER, `${name}.json`))
    const options = { cwd, env: { PORT: '0', LOG_LEVEL: 'silent' }, timeout: 60_000 }
    await t.rejects(run([process.execPath, 'dist/src/cli.js'], options), {
      code: 1,
      stderr: new RegExp(`^${FOLDER}/${name}.json is missing.*\n$`),
    })
  }
})
