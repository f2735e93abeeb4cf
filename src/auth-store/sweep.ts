import type { Database } from '../database/database.js'

const BATCH = 1000

/** Deletes expired replay marks and token revocations, in batches that hold no lock for long. */
export async function sweepExpired(database: Database, signal?: AbortSignal): Promise<void> {
  const now = Math.floor(Date.now() / 1000)
  const db = database.read
  const marks = db.selectFrom('replay_marks').select('key').where('expires_at', '<', now)
  const tokens = db.selectFrom('revocations').select('id').where('expires_at', '<', now)
  const deletes = [
    db.deleteFrom('replay_marks').where('key', 'in', marks.limit(BATCH)).compile(),
    db.deleteFrom('revocations').where('id', 'in', tokens.limit(BATCH)).compile(),
  ]
  for (const query of deletes) {
    while (!signal?.aborted) {
      const { numAffectedRows = 0n } = await database.writeOne(query)
      if (numAffectedRows < BATCH) break
    }
  }
}
