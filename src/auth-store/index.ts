import type { Redis } from 'ioredis'
import type { AuthStore } from '../auth/store.js'
import type { Database } from '../database/database.js'
import { sharedSecret } from '../database/settings.js'
import { readChanges } from './changes.js'
import { SqlIdentityStore } from './identities.js'
import { type Marks, replayStore } from './replay-marks.js'
import { SqlRevocationStore } from './revocations.js'

/** The server's store: the database, and Redis for replay marks if there is one. */
export async function sqlAuthStore(
  database: Database,
  redis: Redis | undefined,
): Promise<AuthStore & { replays: Marks; identities: SqlIdentityStore }> {
  return {
    replays: replayStore(database, redis),
    revocations: new SqlRevocationStore(database),
    identities: new SqlIdentityStore(database),
    nonceSecret: await sharedSecret(database, 'dpop_nonce_secret'),
    changes: (cursor) => readChanges(database.read, cursor),
  }
}
