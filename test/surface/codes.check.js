// `.ci/run` runs this last, with the TEST_CODES_FILE that all of its suites have added to.
import { readFileSync } from 'node:fs'
import t from 'tap'

const readCodes = (path) => readFileSync(path, 'utf8').match(/\w+/g)

t.test('a running server has given every released error name and reason code', async (t) => {
  const given = new Set(readCodes(process.env.TEST_CODES_FILE))
  const released = readCodes(new URL('../fixtures/codes-0.3.0.txt', import.meta.url))
  for (const code of released) t.ok(given.has(code), code)
})
