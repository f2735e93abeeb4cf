// A small atproto network on loopback, whose users make real tokens for an app's tests.
import { hash, randomBytes, randomUUID } from 'node:crypto'
import { toBase32 } from '@atcute/multibase'
import { encodeJwtPart, type Fields, getEpochSeconds, Key } from './key.js'
import { Pds, Site } from './servers.js'

export type { Handler, SiteRequest } from './servers.js'
export { type Fields, Key, Pds, Site }

/** A running test network. */
export interface TestNetwork {
  /** Give this to the guard as its `plcUrl`. The guard needs no other option to accept the users. */
  plcUrl: string
  /** The server at `plcUrl`, for a test that reads its records or makes it fail. */
  pds: Pds
  /** Returns the user with this name. A name gives the same DID and key in every network. */
  user(name: string): TestUser
  /** Stops the server. */
  close(): Promise<void>
}

/**
 * Starts a PLC directory, a PDS and an OAuth issuer on 127.0.0.1. All three share one origin, and the
 * guard always allows the origin of its `plcUrl`, so a test needs no `allowPrivateNetwork`.
 * Anyone can work out the network's keys, so never point a real deployment at it.
 *
 * @example
 * ```ts
 * import { createAuth } from 'coves-auth/core'
 * import { startTestNetwork } from 'coves-auth/testing'
 *
 * const network = await startTestNetwork()
 * const guard = createAuth({ did: 'did:web:feed.example', plcUrl: network.plcUrl })
 * const headers = { authorization: `Bearer ${network.user('alice').oauthToken()}` }
 * const result = await guard.verify(new Request('https://feed.example/me', { headers }))
 * await network.close()
 * ```
 */
export async function startTestNetwork({ port = 0 }: { port?: number } = {}): Promise<TestNetwork> {
  const pds = await new Pds(new Key('ES256', { kid: 'test', seed: 'issuer' })).listen(port)
  const users = new Map<string, TestUser>()
  return {
    plcUrl: pds.url,
    pds,
    user(name) {
      const user = users.get(name) ?? new TestUser(deriveDid(name), pds).listIn(pds)
      users.set(name, user)
      return user
    },
    close: () => pds.close(),
  }
}

function deriveDid(name: string): string {
  return `did:plc:${toBase32(hash('sha256', name, 'buffer')).slice(0, 24)}`
}

/** An account on the test network. Its tokens are valid, unless `claims` or `header` spoil them. */
export class TestUser {
  /** The account's DID. */
  readonly did: string
  /** The server that the DID document names as the account's PDS. */
  pds: Pds
  /** If set, it is published as `#atproto_label`, and signs the service tokens with that `kid`. */
  labelKey: Key | undefined
  #key: Key | undefined

  constructor(did: string, pds: Pds, key?: Key) {
    this.did = did
    this.pds = pds
    this.#key = key
  }

  /** The key that signs service tokens. It is derived from the DID on first use, to save time. */
  get key(): Key {
    this.#key ??= new Key('ES256K', { seed: this.did })
    return this.#key
  }

  set key(key: Key) {
    this.#key = key
  }

  /** The account's DID document, with its current keys and PDS. */
  get document(): Fields {
    const { did, key, labelKey, pds } = this
    const keys = Object.entries({ atproto: key, ...(labelKey && { atproto_label: labelKey }) })
    return {
      id: did,
      verificationMethod: keys.map(([name, { multikey }]) => ({
        id: `${did}#${name}`,
        type: 'Multikey',
        controller: did,
        publicKeyMultibase: multikey,
      })),
      service: [
        { id: '#atproto_pds', type: 'AtprotoPersonalDataServer', serviceEndpoint: pds.url },
      ],
    }
  }

  /** Has a directory serve this account's DID document, including any later change to it. */
  listIn(directory: Site): this {
    directory.routes.set(`/${this.did}`, () => this.document)
    return this
  }

  /** Makes a service token for the method `lxm` at the service `aud`. It expires in a minute. */
  serviceToken(claims: { aud: string; lxm: string } & Fields, header?: Fields): string {
    const now = getEpochSeconds()
    const valid = { iss: this.did, jti: randomUUID(), iat: now, exp: now + 60 }
    const key = (header?.kid === '#atproto_label' && this.labelKey) || this.key
    return key.jwt({ typ: 'JWT', ...header }, { ...valid, ...claims })
  }

  /** Makes an OAuth bearer token with `transition:generic` and the PDS as `aud`, for 15 minutes. */
  oauthToken(claims?: Fields, header?: Fields, key: Key = this.pds.keys[0]): string {
    const now = getEpochSeconds()
    const valid = {
      iss: this.pds.url,
      sub: this.did,
      aud: this.pds.url,
      scope: 'atproto transition:generic',
      jti: randomUUID(),
      iat: now,
      exp: now + 900,
    }
    return key.jwt({ typ: 'at+jwt', kid: key.kid, ...header }, { ...valid, ...claims })
  }

  /** Makes a session token, as `createSession` does, for two hours. Only the PDS can confirm it. */
  sessionToken(claims?: Fields, header?: Fields): string {
    const now = getEpochSeconds()
    // The `jti` makes two tokens of the same second differ, so that revoking one spares the other.
    const jti = randomBytes(16).toString('hex')
    const valid = { scope: 'com.atproto.access', sub: this.did, iat: now, exp: now + 7200, jti }
    const token = [
      encodeJwtPart({ typ: 'at+jwt', alg: 'HS256', ...header }),
      encodeJwtPart({ ...valid, ...claims }),
      randomBytes(32).toString('base64url'),
    ].join('.')
    this.pds.sessions.set(token, { did: this.did })
    return token
  }

  /** Makes the PDS report the account as inactive. As on a real PDS, it can still get tokens. */
  deactivate(status = 'deactivated'): void {
    this.pds.inactive.set(this.did, status)
  }

  /** Makes the PDS report the account as active again. */
  activate(): void {
    this.pds.inactive.delete(this.did)
  }
}
