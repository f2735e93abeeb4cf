/** The longest time limit is 2.5 s. The rest is for a busy machine. */
const PROMPT_MS = 7000

/** Asserts that each of the calls, which are under way, gets a prompt 503. */
export async function assertUnavailable(t, calls) {
  const startedAt = performance.now()
  for (const [name, call] of Object.entries(calls)) {
    const answer = { status: 503, headers: { 'retry-after': '1' } }
    t.has(await call, { ...answer, body: { error: 'ServiceUnavailable' } }, name)
  }
  const ms = Math.round(performance.now() - startedAt)
  t.ok(ms < PROMPT_MS, `answered in ${ms} ms`)
}
