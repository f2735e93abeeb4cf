import { setTimeout as sleep } from 'node:timers/promises'
import { STALENESS_TIMING } from '#src/auth/identity/caller-resolver.js'
import { PUBLIC_URL } from './build.js'
import { GET_SESSION } from './client.js'
import { Key } from './keys.js'

export const times = (count, make) => Promise.all(Array.from({ length: count }, (_, i) => make(i)))

/** `['a', 'b', 'a']` → `{ a: 2, b: 1 }`. */
export function tally(values) {
  const counts = {}
  for (const value of values) counts[value] = (counts[value] ?? 0) + 1
  return counts
}

/** Each row is [what differs, expected outcome, ...arguments of `make`]. With none, it must pass. */
export async function checkTable(t, server, make, rows) {
  for (const [name, expected, ...change] of [['nothing changed', 'ok'], ...rows]) {
    const answer = await server.call('getSession', make(...change))
    t.equal(server.reasonOf(answer), expected, name)
    if (expected === 'ok') continue
    const refusal = { error: 'AuthenticationRequired', message: 'Invalid or expired token' }
    t.strictSame([answer.status, answer.body], [401, refusal], `${name}: says no more`)
    checkExplained(t, server, answer)
  }
}

/** Checks that the server's log says what was wrong with a refused credential. */
export function checkExplained(t, server, { headers }) {
  const line = server.logs.findLast(({ reqId }) => reqId === headers['x-request-id'])
  t.ok(line.detail, `${line.reason} has a detail`)
}

/** A user's DPoP-bound token, with the means to send it. */
export class Holder {
  constructor(server, user, { key = new Key(), claims } = {}) {
    Object.assign(this, { server, key })
    this.token = user.oauth({ cnf: { jkt: key.thumbprint }, ...claims })
  }

  async learnNonce() {
    this.nonce = (await this.send(this.proof())).headers['dpop-nonce']
    return this
  }

  proof(claims, header, key = this.key) {
    const valid = { htm: 'GET', htu: `${PUBLIC_URL}/xrpc/${GET_SESSION}`, nonce: this.nonce }
    return key.proof(this.token, { ...valid, ...claims }, header)
  }

  send(proof, headers) {
    const credentials = { authorization: `DPoP ${this.token}`, ...(proof && { dpop: proof }) }
    return this.server.send(`/xrpc/${GET_SESSION}`, { headers: { ...credentials, ...headers } })
  }

  async outcome(proof = this.proof(), headers = {}) {
    return this.server.reasonOf(await this.send(proof, headers))
  }
}

/** Waits until every process must have heard of a change to the store. */
export const waitForPoll = () => sleep(STALENESS_TIMING.maxMs + 10)

/** Calls a procedure that changes nothing. Returns `ok` if the caller got past auth. */
export async function procedure(server, caller, headers) {
  const answer = await server.call('subscribe', caller, { community: 'absent' }, headers)
  return answer.status === 404 ? 'ok' : server.reasonOf(answer)
}
