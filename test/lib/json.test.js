import fc from 'fast-check'
import t from 'tap'
import { parseJsonObject } from '#src/lib/json.js'

const LONG = 'A'.repeat(1024 * 1024)

t.test('a large text reads as JSON.parse reads it', async (t) => {
  const ends = fc.string({ unit: fc.constantFrom(...'"\\\n:{[,/é猫\ufeff ') })
  const property = fc.property(ends, ends, fc.jsonValue({ maxDepth: 3 }), (start, end, other) => {
    const long = start + LONG + end
    const text = JSON.stringify({ other, long, nested: { plain: LONG, [long]: [long] }, end })
    return JSON.stringify(parseJsonObject(Buffer.from(text))) === text
  })
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 15 }))
  t.ok(parseJsonObject(Buffer.from(`\ufeff{"a" : "${LONG}\\u00e9"}`)).a === `${LONG}é`)
})

t.test('a large text is refused as a small one is, or for its many values', async (t) => {
  for (const [text, message] of [
    [`{"a":"${LONG}`, 'must be valid JSON'],
    [`{"a":"${LONG}\n"}`, 'must be valid JSON'],
    [`{"a":"${LONG}\\x"}`, 'must be valid JSON'],
    [`{"a":"${LONG}","b":"\xff"}`, 'must be valid JSON'],
    [`{"a":"${LONG}\\\\","b":${'['.repeat(32)}`, 'must not nest deeper than 32 levels'],
    [`{"a":[${'0,'.repeat(100_000)}0]}`, 'has too many values'],
  ]) {
    t.throws(() => parseJsonObject(Buffer.from(text, 'latin1')), { message })
  }
})
