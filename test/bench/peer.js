import { verifyJwt } from '@atproto/xrpc-server'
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

const signingKeys = new Map()
async function signingKey(did) {
  if (!signingKeys.has(did)) {
    const { verificationMethod } = await (await fetch(`${PLC_DIRECTORY_URL}/${did}`)).json()
    signingKeys.set(did, `did:key:${verificationMethod[0].publicKeyMultibase}`)
  }
  return signingKeys.get(did)
}

const issuer = { issuer: ISSUER, jwks_uri: `${ISSUER}/jwks` }
const jwks = createRemoteJWKSet(new URL(issuer.jwks_uri))
const tokenOf = ({ headers }) => headers.authorization.slice('Bearer '.length)

/** Each verifies with its keys cached, and does nothing else: no replay marks, limits or log. */
const verify = {
  none: undefined,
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
const onRequest = async (request) => {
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
