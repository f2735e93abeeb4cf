// Serves a Hono app with Bun's or Deno's own server, calls it, and prints what the guard saw.
import { createAuth } from 'coves-auth/core'
import { protect } from 'coves-auth/hono'
import { startTestNetwork } from 'coves-auth/testing'
import { Hono } from 'hono'

const network = await startTestNetwork()
const seen = []
const failures = { admitFetch() {}, record: (address) => void seen.push(address) }
const guard = createAuth({ did: 'did:web:a.test', plcUrl: network.plcUrl, failures })
const app = new Hono().get('/', protect(guard), (c) => c.text(c.var.auth.kind))

const address = { hostname: '127.0.0.1', port: 0 }
const port = globalThis.Bun
  ? globalThis.Bun.serve({ ...address, fetch: app.fetch }).port
  : globalThis.Deno.serve({ ...address, onListen() {} }, app.fetch).addr.port

for (const claims of [{}, { exp: 1 }]) {
  const headers = { authorization: `Bearer ${network.user('alice').oauthToken(claims)}` }
  seen.push((await fetch(`http://127.0.0.1:${port}/`, { headers })).status)
}
console.log(JSON.stringify(seen))
process.exit()
