// Error names and reason codes are part of the released surface. The test helpers record each one
// that a running server gives, and surface/codes.check.js requires every released code among them.
import { appendFileSync } from 'node:fs'

const { TEST_CODES_FILE } = process.env
const recorded = new Set()

/** Records the `error` and the `reason` of an answer's body or of a log line. */
export function recordCodes({ error, reason }) {
  for (const code of [error, reason]) {
    if (!TEST_CODES_FILE || typeof code !== 'string' || recorded.has(code)) continue
    recorded.add(code)
    appendFileSync(TEST_CODES_FILE, `${code}\n`)
  }
}
