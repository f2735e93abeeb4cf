import type { Database } from '../database/database.js'

const BATCH = 1000
const CALLER_KEPT_MS = 24 * 3_600_000
const MAX_CALLERS = 1_000_000
const CHANGE_KEPT_MS = 10 * 60_000

/** Deletes auth's expired rows, in batches that hold no lock for long. */
export async function sweepExpired(database: Database, signal?: AbortSignal): Promise<void> {
  const now = Date.now()
  const seconds = Math.floor(now / 1000)
  const db = database.read
  const marks = db.selectFrom('replay_marks').select('key').where('expires_at', '<', seconds)
  const tokens = db.selectFrom('revocations').select('id').where('expires_at', '<', seconds)
  const callers = db.selectFrom('callers').select('did')
  const idle = callers.where('seen_at', '<', now - CALLER_KEPT_MS)
  const surplus = callers.orderBy('seen_at', 'desc').offset(MAX_CALLERS)
  const log = db.selectFrom('identity_changes')
  // The latest entry stays, since the next one takes its number from it.
  const changes = log
    .select('seq')
    .where('at', '<', now - CHANGE_KEPT_MS)
    .where(
      'seq',
      '<',
      log.select((eb) => eb.fn.max('seq').as('latest')),
    )
  const deletes = [
    db.deleteFrom('replay_marks').where('key', 'in', marks.limit(BATCH)).compile(),
    db.deleteFrom('revocations').where('id', 'in', tokens.limit(BATCH)).compile(),
    db.deleteFrom('callers').where('did', 'in', idle.limit(BATCH)).compile(),
    db.deleteFrom('callers').where('did', 'in', surplus.limit(BATCH)).compile(),
    db.deleteFrom('identity_changes').where('seq', 'in', changes.limit(BATCH)).compile(),
  ]
  for (const query of deletes) {
    while (!signal?.aborted) {
      const { numAffectedRows = 0n } = await database.writeOne(query)
      if (numAffectedRows < BATCH) break
    }
  }
}
