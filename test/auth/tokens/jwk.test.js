import { readFileSync } from 'node:fs'
import { createAuth } from 'coves-appview/auth/core'
import { importJwk } from '#src/auth/tokens/jwk.js'
import { fakeClock } from '../../helpers/clock.js'
import { sized } from '../../helpers/size.js'
import t from '../../helpers/tap.js'
import { createCase, judge } from './support/key-cases.js'

t.test('odd keys, tokens and proofs get the answers that release 0.3.0 gave', async (t) => {
  fakeClock(t)
  const recorded = readFileSync(new URL('support/key-cases.txt', import.meta.url), 'utf8')
  const expected = recorded.trimEnd().split('\n').slice(0, sized(200, 600))
  const actual = []
  for (const index of expected.keys()) {
    const each = createCase(index)
    actual.push(`${each.name} -> ${await judge(createAuth, each)}`)
  }
  t.strictSame(actual, expected)
})

t.test('RSA keys have 2,048 to 8,192 bits and a sane exponent', async (t) => {
  const rsa = (bits, e = 'AQAB') =>
    importJwk({ kty: 'RSA', n: Buffer.alloc(bits / 8, 255).toString('base64url'), e })
  t.ok((await rsa(2048)) && (await rsa(8192)))
  t.notOk((await rsa(2040)) || (await rsa(8200)))
  t.notOk((await rsa(2048, 'AQ')) || (await rsa(2048, 'AQAAAAAB')))
})

t.test('a key whose numbers decode to nothing is skipped', async (t) => {
  for (const text of ['A', '=', ' ', 'é']) {
    t.equal(await importJwk({ kty: 'RSA', n: text, e: text }), undefined)
    t.equal(await importJwk({ kty: 'OKP', crv: 'Ed25519', x: text }), undefined)
    t.equal(await importJwk({ kty: 'EC', crv: 'P-256', x: text, y: text }), undefined)
  }
})
