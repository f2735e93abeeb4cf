// A process of its own, since tap tracks every promise, which takes time and memory.
import { createAuth } from 'coves-appview/auth/core'
import { now, unverifiable } from '../../../helpers/keys.js'
import { randomDid } from '../../../helpers/network.js'

// Half the issuers answer, so that both the entries and the failures fill up.
const fetch = async (url) => {
  const document = url.endsWith('/jwks') ? { keys: [] } : { jwks_uri: `${url}/jwks` }
  return {
    status: /[02468]\.invalid/.test(url) ? 200 : 500,
    body: Buffer.from(JSON.stringify(document)),
  }
}
const auth = createAuth({ did: 'did:web:feed.test', fetch, failureLimit: 0 })
const [first, total] = process.argv.slice(2).map(Number)
const sub = randomDid()
const reasons = {}
async function heapAfter(from, to) {
  for (let i = from; i < to; i++) {
    const token = unverifiable({
      iss: `https://issuer${i}.invalid`,
      sub,
      exp: now() + 600,
    })
    const request = { method: 'GET', url: '/', headers: { authorization: `Bearer ${token}` } }
    const { reason } = await auth.verify(request)
    reasons[reason] = (reasons[reason] ?? 0) + 1
  }
  globalThis.gc()
  return process.memoryUsage().heapUsed
}
const early = await heapAfter(0, first)
const late = await heapAfter(first, total)
console.log(JSON.stringify({ reasons, growth: late - early }))
