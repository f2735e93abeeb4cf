// A feed that is set up as Bluesky's starter is: CommonJS, ts-node, Express 4 and xrpc-server 0.7.
// Each line that the guard adds ends in a comment that says so.
import { type AuthVerifier, createServer } from '@atproto/xrpc-server'
import { createAuth } from 'coves-auth/core' // guard
import { protect } from 'coves-auth/xrpc-server' // guard
import express from 'express'

const port = Number(process.env.PORT)
const did = `did:web:localhost%3A${port}`
const id = 'app.bsky.feed.getFeedSkeleton'
const encoding = 'application/json'
/** Needed only because the test's PDS and directory are on this machine. */
const localNetwork = { plcUrl: process.env.PLC_DIRECTORY_URL, allowPrivateNetwork: true }

const parameters = { type: 'params', properties: { feed: { type: 'string' } } } as const
const server = createServer([
  { lexicon: 1, id, defs: { main: { type: 'query', parameters, output: { encoding } } } },
])

/** Takes the handler's `auth` type from the verifier, as the starter's generated methods do. */
function serveFeed<Verifier extends AuthVerifier>(config: {
  auth?: Verifier
  handler: (context: {
    auth: Extract<Awaited<ReturnType<Verifier>>, { credentials: unknown }>
  }) => { encoding: string; body: object }
}) {
  server.method(id, config as Parameters<typeof server.method>[1])
}

const guard = createAuth({ did, serviceId: '#bsky_fg', ...localNetwork }) // guard
serveFeed({
  auth: protect(guard), // guard
  handler: ({ auth }) => {
    const reader: string = auth.credentials.did // guard
    return { encoding, body: { feed: [{ post: `at://${reader}/app.bsky.feed.post/hello` }] } }
  },
})

const serviceEndpoint = `http://localhost:${port}`
const service = [{ id: '#bsky_fg', type: 'BskyFeedGenerator', serviceEndpoint }]
express()
  .use(server.router)
  .get('/.well-known/did.json', (_request, response) => response.json({ id: did, service }))
  .listen(port, '127.0.0.1', () => console.log(`listening at http://127.0.0.1:${port}`))
