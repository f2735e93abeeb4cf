// Serves one method in one framework, behind our `protect` or behind the guard that is usual there.
import { createServer } from 'node:http'
import { createServer as createXrpcServer, verifyJwt } from '@atproto/xrpc-server'
import { getRequestListener } from '@hono/node-server'
import express from 'express'
import { auth as jwtBearer } from 'express-oauth2-jwt-bearer'
import { Hono } from 'hono'
import { jwk } from 'hono/jwk'
import { protect as protectExpress } from '../../dist/src/auth/adapters/express.js'
import { protect as protectHono } from '../../dist/src/auth/adapters/hono.js'
import { protect as protectXrpc } from '../../dist/src/auth/adapters/xrpc-server.js'
import { createAuth } from '../../dist/src/auth/index.js'

const { FRAMEWORK, GUARD, HOST, PORT, INSTANCE_DID: did, PLC_DIRECTORY_URL, ISSUER } = process.env
const METHOD = 'social.coves.auth.getSession'
const PATH = `/xrpc/${METHOD}`

const guard =
  GUARD === 'ours' && createAuth({ did, plcUrl: PLC_DIRECTORY_URL, allowPrivateNetwork: true })

const signingKeys = new Map()
async function getSigningKey(caller) {
  if (!signingKeys.has(caller)) {
    const document = await (await fetch(`${PLC_DIRECTORY_URL}/${caller}`)).json()
    signingKeys.set(caller, `did:key:${document.verificationMethod[0].publicKeyMultibase}`)
  }
  return signingKeys.get(caller)
}

/** Each gives a request listener. The peers keep their keys in memory, as our guard does. */
const FRAMEWORKS = {
  express() {
    const peer = () =>
      jwtBearer({
        issuer: ISSUER,
        jwksUri: `${ISSUER}/jwks`,
        audience: did,
        tokenSigningAlg: 'ES256',
      })
    return express().get(PATH, guard ? protectExpress(guard) : peer(), (request, response) =>
      response.json({ did: request.userDid ?? request.auth.payload.sub }),
    )
  },

  async hono() {
    const { keys } = await (await fetch(`${ISSUER}/jwks`)).json()
    const peer = () => jwk({ keys, alg: ['ES256'], verification: { iss: ISSUER, aud: did } })
    const app = new Hono().get(PATH, guard ? protectHono(guard) : peer(), (c) =>
      c.json({ did: c.get('userDid') ?? c.get('jwtPayload').sub }),
    )
    return getRequestListener(app.fetch)
  },

  'xrpc-server'() {
    async function peer({ req }) {
      const token = req.headers.authorization.slice('Bearer '.length)
      return { credentials: { did: (await verifyJwt(token, did, METHOD, getSigningKey)).iss } }
    }
    const main = { type: 'query', output: { encoding: 'application/json' } }
    const server = createXrpcServer([{ lexicon: 1, id: METHOD, defs: { main } }])
    server.method(METHOD, {
      auth: guard ? protectXrpc(guard) : peer,
      handler: ({ auth }) => ({
        encoding: 'application/json',
        body: { did: auth.credentials.did },
      }),
    })
    return server.router
  },
}

createServer(await FRAMEWORKS[FRAMEWORK]()).listen(Number(PORT), HOST)
