import { createPublicKey } from 'node:crypto'
import { ServiceJwtVerifier } from '@atcute/xrpc-server/auth'
import { verifyJwt } from '@atproto/xrpc-server'
import { createVerifier } from 'fast-jwt'
import Fastify from 'fastify'
import { createRemoteJWKSet, jwtVerify } from 'jose'
import * as oauth from 'oauth4webapi'

const {
  PEER,
  HOST,
  PORT,
  INSTANCE_DID: audience,
  APPVIEW_PUBLIC_URL,
  PLC_DIRECTORY_URL,
  ISSUER,
} = process.env
const METHOD = 'social.coves.auth.getSession'

const documents = new Map()
async function documentOf(did) {
  if (!documents.has(did))
    documents.set(did, await (await fetch(`${PLC_DIRECTORY_URL}/${did}`)).json())
  return documents.get(did)
}
const signingKey = async (did) =>
  `did:key:${(await documentOf(did)).verificationMethod[0].publicKeyMultibase}`

const issuer = { issuer: ISSUER, jwks_uri: `${ISSUER}/jwks` }
const jwks = createRemoteJWKSet(new URL(issuer.jwks_uri))
const tokenOf = ({ headers }) => headers.authorization.slice('Bearer '.length)

const atcute = new ServiceJwtVerifier({
  acceptAudiences: [audience],
  resolver: { resolve: documentOf },
})

async function cachingVerifier() {
  const { keys } = await (await fetch(issuer.jwks_uri)).json()
  const key = createPublicKey({ key: keys[0], format: 'jwk' }).export({
    type: 'spki',
    format: 'pem',
  })
  return createVerifier({ key, cache: 10_000, allowedIss: ISSUER, allowedAud: audience })
}
const fastJwt = PEER === 'fast-jwt' && (await cachingVerifier())

/** Each verifies with its keys cached, and does nothing else: no replay marks, limits or log. */
const verify = {
  none: undefined,
  atcute: async ({ headers }) => {
    // All that it reads of a Request, which would cost more to build than this.
    const request = { headers: { get: (name) => headers[name] } }
    return { iss: (await atcute.verifyRequest(request, { lxm: METHOD })).issuer }
  },
  'fast-jwt': (request) => fastJwt(tokenOf(request)),
  reference: (request) => verifyJwt(tokenOf(request), audience, METHOD, signingKey),
  jose: async (request) =>
    (await jwtVerify(tokenOf(request), jwks, { issuer: ISSUER, audience })).payload,
  oauth4webapi: ({ url, headers }) =>
    oauth.validateJwtAccessToken(
      issuer,
      new Request(APPVIEW_PUBLIC_URL + url, { headers }),
      audience,
      {
        requireDPoP: true,
        [oauth.allowInsecureRequests]: true,
      },
    ),
}[PEER]

const app = Fastify()
app.decorateRequest('claims', undefined)
const onRequest = fastJwt
  ? (request, _reply, done) => {
      request.claims = verify(request)
      done()
    }
  : async (request) => {
      request.claims = await verify(request)
    }
app.get(
  `/xrpc/${METHOD}`,
  verify ? { onRequest } : {},
  ({ claims = { iss: ISSUER, sub: audience } }) => ({
    did: claims.sub ?? claims.iss,
    kind: PEER,
    issuer: claims.iss,
  }),
)
await app.listen({ host: HOST, port: Number(PORT) })
