import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { exportJWK, generateKeyPair, SignJWT } from 'jose'

const BASE32 = 'abcdefghijklmnopqrstuvwxyz234567'

export interface DevIssuer {
  url: string
  did: string
  token(audience: string): Promise<string>
}

/** One user's PLC directory, PDS and OAuth issuer in one loopback server. It forgets all at exit. */
export async function startDevIssuer(): Promise<DevIssuer> {
  const { privateKey, publicKey } = await generateKeyPair('ES256')
  const documents = new Map<string | undefined, object>()
  const server = createServer((request, response) => {
    const document = documents.get(request.url)
    response.writeHead(document ? 200 : 404, { 'content-type': 'application/json' })
    response.end(JSON.stringify(document ?? { error: 'NotFound' }))
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')

  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`
  const did = `did:plc:${Array.from({ length: 24 }, () => BASE32[randomInt(32)]).join('')}`
  const pds = { id: '#atproto_pds', type: 'AtprotoPersonalDataServer', serviceEndpoint: url }
  documents
    .set(`/${did}`, { id: did, service: [pds] })
    .set('/.well-known/oauth-protected-resource', { resource: url, authorization_servers: [url] })
    .set('/.well-known/oauth-authorization-server', { issuer: url, jwks_uri: `${url}/jwks` })
    .set('/jwks', { keys: [{ ...(await exportJWK(publicKey)), kid: 'dev' }] })

  const token = (audience: string) =>
    new SignJWT({ iss: url, sub: did, aud: audience, scope: 'atproto transition:generic' })
      .setProtectedHeader({ alg: 'ES256', typ: 'at+jwt', kid: 'dev' })
      .setIssuedAt()
      .setExpirationTime('12h')
      .sign(privateKey)
  return { url, did, token }
}
