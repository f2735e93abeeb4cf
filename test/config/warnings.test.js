import { mkdirSync, writeFileSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import t from 'tap'
import { loadConfig } from '#src/config.js'
import { findSettingWarnings } from '#src/warnings.js'
import { scratchFolder } from '../helpers/stores.js'

t.test('a DID or a domain that the network would refuse is named, with its cure', async (t) => {
  const [did, domain] = [/^PDSes refuse.+INSTANCE_DID/, /^handles such as.+INSTANCE_DOMAIN/]
  const named = { INSTANCE_DID: 'did:web:coves.test', INSTANCE_DOMAIN: 'coves.test' }
  for (const [url, expected, env] of [
    ['', []],
    ['https://coves.test:443', []],
    ['https://1.2.coves.test', []],
    ['https://coves.test:8443', [did]],
    ['https://coves.test:8443', [], { INSTANCE_DID: `did:plc:${'2'.repeat(24)}` }],
    ['http://127.0.0.1:8081', [did, domain]],
    ['https://192.0.2.1', [did, domain]],
    ['https://192.0.2.1', [domain], { INSTANCE_DID: named.INSTANCE_DID }],
    ['https://192.0.2.1', [did], { INSTANCE_DOMAIN: named.INSTANCE_DOMAIN }],
    ['http://[::1]:8081', [], named],
    ['https://coves.test', [did], { INSTANCE_DID: 'did:web:coves.test:appview' }],
  ]) {
    const all = findSettingWarnings(loadConfig({ APPVIEW_PUBLIC_URL: url, ...env }))
    const warnings = all.filter((warning) => !warning.includes('secp256k1'))
    t.equal(warnings.length, expected.length, url)
    t.match(warnings, expected)
  }
})

t.test('https in production needs TRUST_PROXY', async (t) => {
  const env = { ENV: 'production', APPVIEW_PUBLIC_URL: 'https://coves.test' }
  const isWarned = (changes) =>
    findSettingWarnings(loadConfig({ ...env, ...changes })).some((line) =>
      /^TRUST_PROXY/.test(line),
    )
  t.strictSame(
    [{}, { TRUST_PROXY: 'true' }, { TRUST_PROXY: '10.0.0.7' }, { ENV: '' }].map(isWarned),
    [true, false, false, false],
  )
})

t.test('sqlite:~/x is in the home folder, unless a folder named ~ already holds it', async (t) => {
  const load = () => loadConfig({ DATABASE_URL: 'sqlite:~/x/coves.sqlite' })
  t.equal(load().database.path, join(homedir(), 'x/coves.sqlite'))

  const start = process.cwd()
  const folder = scratchFolder(t)
  mkdirSync(join(folder, '~/x'), { recursive: true })
  writeFileSync(join(folder, '~/x/coves.sqlite'), '')
  process.chdir(folder)
  const config = load()
  process.chdir(start)
  t.equal(config.database.path, '~/x/coves.sqlite')
  t.match(findSettingWarnings(config), [/folder named ~/])
})
