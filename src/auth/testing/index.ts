// A small atproto network on loopback, whose users make real tokens for an app's tests.
import { hash, randomBytes, randomUUID } from 'node:crypto'
import { toBase32 } from '@atcute/multibase'
import { encodeJwtPart, type Fields, getEpochSeconds, Key } from './key.js'
import { Pds, Site } from './servers.js'

export type { Handler, SiteRequest } from './servers.js'
export { type Fields, Key, Pds, Site }

/** A running test network. */
export interface TestNetwork {
  /**
   * The URL of the test network's PLC directory. Pass it to `createAuth` as the `plcUrl` option. No
   * other option is needed for the test users' tokens to be accepted.
   */
  plcUrl: string
  /**
   * The network's one server, which is its PDS, PLC directory and OAuth issuer. A test can read the
   * server's records or make the server fail.
   */
  pds: Pds
  /** Returns the user with this name. A name gives the same DID and key in every network. */
  user(name: string): TestUser
  /** Stops the server. */
  close(): Promise<void>
}

/**
 * Starts a PLC directory, a PDS and an OAuth issuer on 127.0.0.1, for tests. All three share one
 * origin. coves-auth always allows requests to the origin of its `plcUrl` option, so a test need
 * not set `allowPrivateNetwork`. Anyone can work out the network's keys, so never point a real
 * deployment at it.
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
      const user = users.get(name) ?? new TestUser(derivePlcDidFromName(name), pds).listIn(pds)
      users.set(name, user)
      return user
    },
    close: () => pds.close(),
  }
}

function derivePlcDidFromName(name: string): string {
  return `did:plc:${toBase32(hash('sha256', name, 'buffer')).slice(0, 24)}`
}

/**
 * An account on the test network, which makes valid tokens. To make an invalid one, override fields
 * through a method's `claims` or `header` argument.
 */
export class TestUser {
  /** The account's DID. */
  readonly did: string
  /** The server that the DID document names as the account's PDS. */
  pds: Pds
  /**
   * An optional labeler key. It is published in the DID document as `#atproto_label`, and signs the
   * service tokens whose header has that `kid`.
   */
  labelKey: Key | undefined
  #key: Key | undefined

  constructor(did: string, pds: Pds, key?: Key) {
    this.did = did
    this.pds = pds
    this.#key = key
  }

  /**
   * The key that signs this account's service tokens. By default it is derived from the DID. That
   * happens only on first use, because deriving a key is slow.
   */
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

  /**
   * Makes the given test server serve this account's DID document, as a PLC directory does. Later
   * changes to the account's keys or PDS are served too.
   */
  listIn(directory: Site): this {
    directory.routes.set(`/${this.did}`, () => this.document)
    return this
  }

  /**
   * Makes a service token that expires in a minute. The `aud` claim names the service to call, and
   * the `lxm` claim names the method.
   */
  serviceToken(claims: { aud: string; lxm: string } & Fields, header?: Fields): string {
    const now = getEpochSeconds()
    const valid = { iss: this.did, jti: randomUUID(), iat: now, exp: now + 60 }
    const key = (header?.kid === '#atproto_label' && this.labelKey) || this.key
    return key.jwt({ typ: 'JWT', ...header }, { ...valid, ...claims })
  }

  /**
   * Makes an OAuth bearer token that is valid for 15 minutes. By default its scope is `atproto
   * transition:generic`, and its `aud` is the account's PDS.
   */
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

  /**
   * Makes a session token like those of `com.atproto.server.createSession`, valid for two hours.
   * Its signature is random, so it can be verified only by asking the test PDS.
   */
  sessionToken(claims?: Fields, header?: Fields): string {
    const now = getEpochSeconds()
    // The random `jti` makes two tokens that are issued in the same second differ, so that revoking
    // one does not revoke the other.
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

  /**
   * Makes the PDS report the account as inactive. As on a real PDS, the account still gets tokens.
   */
  deactivate(status = 'deactivated'): void {
    this.pds.inactive.set(this.did, status)
  }

  /** Makes the PDS report the account as active again. */
  activate(): void {
    this.pds.inactive.delete(this.did)
  }
}
