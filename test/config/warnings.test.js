import t from 'tap'
import { loadConfig } from '#src/config.js'
import { settingWarnings } from '#src/warnings.js'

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
    const all = settingWarnings(loadConfig({ APPVIEW_PUBLIC_URL: url, ...env }))
    const warnings = all.filter((warning) => !warning.includes('secp256k1'))
    t.equal(warnings.length, expected.length, url)
    t.match(warnings, expected)
  }
})
