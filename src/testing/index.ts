import { Key } from './key.js'
import { Pds } from './pds.js'
import { didOf, TestUser } from './user.js'

export type { Fields } from './key.js'
export { Key, type Pds, type TestUser }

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
