import { randomBytes } from 'node:crypto'
import { toBase32 } from '@atcute/multibase'
import { Pds as BarePds, TestUser } from 'coves-appview/testing'
import { Key } from './keys.js'
import { forTests, Site } from './loopback.js'

export const randomDid = () => `did:plc:${toBase32(randomBytes(15))}`

export const Pds = forTests(BarePds)

/** A user whose tokens are addressed to the network's AppView. A second with one DID is a forger. */
export class User extends TestUser {
  constructor(network, { did = randomDid(), pds = network.pds, key = new Key('ES256K') }) {
    super(did, pds, key)
    this.network = network
  }

  service(lxm, claims, header) {
    return this.serviceToken({ aud: this.network.audience, lxm, ...claims }, header)
  }

  oauth(claims, header, key) {
    return this.oauthToken({ aud: this.network.audience, ...claims }, header, key)
  }

  session(claims, header) {
    return this.sessionToken(claims, header)
  }
}

/** The test network with its directory and PDS apart, so that each can fail by itself. */
export class Network {
  /** The AppView's DID. It is new each time, which also keeps tests' Redis keys apart. */
  audience = `did:web:${randomBytes(6).toString('hex')}.coves.test`

  async start(t) {
    this.plc = await new Site().start(t)
    this.pds = await new Pds().start(t)
    return this
  }

  user(options = {}) {
    return new User(this, options).listIn(this.plc)
  }
}
