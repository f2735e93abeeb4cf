import { hash, randomBytes, randomUUID } from 'node:crypto'
import { toBase32 } from '@atcute/multibase'
import { encode, type Fields, Key, now } from './key.js'
import { Pds, Site } from './servers.js'

export type { Handler, SiteRequest } from './servers.js'
export { type Fields, Key, Pds, Site }

export interface TestNetwork {
  /** Give this to the plugin as `plcUrl`. It needs no other option to accept the users' tokens. */
  plcUrl: string
  /** The server behind that URL, for a test that reads its records or makes it fail. */
  pds: Pds
  /** The same name gives the same DID and key, in every network. */
  user(name: string): TestUser
  close(): Promise<void>
}

/**
 * Starts a PLC directory, a PDS and an OAuth issuer on loopback. They share one origin, so the
 * address guard, which lets `plcUrl` through, stays on. Anyone can work out the keys.
 */
export async function startTestNetwork({ port = 0 }: { port?: number } = {}): Promise<TestNetwork> {
  const pds = await new Pds(new Key('ES256', { kid: 'test', seed: 'issuer' })).listen(port)
  const users = new Map<string, TestUser>()
  return {
    plcUrl: pds.url,
    pds,
    user(name) {
      const user = users.get(name) ?? new TestUser(didOf(name), pds).listIn(pds)
      users.set(name, user)
      return user
    },
    close: () => pds.close(),
  }
}

function didOf(name: string): string {
  return `did:plc:${toBase32(hash('sha256', name, 'buffer')).slice(0, 24)}`
}

/** An account. Each method makes a token that passes; `claims` and `header` change it. */
export class TestUser {
  readonly did: string
  pds: Pds
  /** Set it to publish an `#atproto_label` key, which signs the service tokens with that `kid`. */
  labelKey: Key | undefined
  #key: Key | undefined

  constructor(did: string, pds: Pds, key?: Key) {
    this.did = did
    this.pds = pds
    this.#key = key
  }

  /** Signs service tokens. It follows from the DID, and is made on first use, which is slow. */
  get key(): Key {
    this.#key ??= new Key('ES256K', { seed: this.did })
    return this.#key
  }

  set key(key: Key) {
    this.#key = key
  }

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

  /** The directory shows the key and PDS of the moment, so a test may change either. */
  listIn(directory: Site): this {
    directory.routes.set(`/${this.did}`, () => this.document)
    return this
  }

  /** For one call of the method `lxm` at the service `aud`, within a minute. */
  serviceToken(claims: { aud: string; lxm: string } & Fields, header?: Fields): string {
    const valid = { iss: this.did, jti: randomUUID(), iat: now(), exp: now() + 60 }
    const key = (header?.kid === '#atproto_label' && this.labelKey) || this.key
    return key.jwt({ typ: 'JWT', ...header }, { ...valid, ...claims })
  }

  /** A bearer token for every method, for 15 minutes. It is addressed to the PDS. */
  oauthToken(claims?: Fields, header?: Fields, key: Key = this.pds.keys[0]): string {
    const valid = {
      iss: this.pds.url,
      sub: this.did,
      aud: this.pds.url,
      scope: 'atproto transition:generic',
      jti: randomUUID(),
      iat: now(),
      exp: now() + 900,
    }
    return key.jwt({ typ: 'at+jwt', kid: key.kid, ...header }, { ...valid, ...claims })
  }

  /** As from `createSession`, for two hours. Only the PDS can confirm it. */
  sessionToken(claims?: Fields, header?: Fields): string {
    const valid = { scope: 'com.atproto.access', sub: this.did, iat: now(), exp: now() + 7200 }
    const token = [
      encode({ typ: 'at+jwt', alg: 'HS256', ...header }),
      encode({ ...valid, ...claims }),
      randomBytes(32).toString('base64url'),
    ].join('.')
    this.pds.sessions.set(token, { did: this.did })
    return token
  }

  /** Makes the PDS say that the account is not active. Tokens are still made, as a real PDS does. */
  deactivate(status = 'deactivated'): void {
    this.pds.inactive.set(this.did, status)
  }

  activate(): void {
    this.pds.inactive.delete(this.did)
  }
}
