import type { Database } from '../../database/database.js'
import { OperatorError } from '../../errors.js'
import { type PdsAccountRow, PdsAccountStore } from './account-store.js'
import { type Keys, Sealer } from './sealer.js'

/** How many accounts a start looks at, once one has opened. */
const SAMPLE = 100

const CURE =
  'Give the key that sealed them, as ENCRYPTION_KEY or in ENCRYPTION_KEY_PREVIOUS. If it is lost, set PDS_ADMIN_PASSWORD and run: coves-appview rotate-key --lost'

/**
 * Throws if there are credentials and the keys open none. If they open only some, it returns a
 * warning: the other communities need not be down as well.
 */
export async function checkKeys(database: Database, keys: Keys): Promise<string | undefined> {
  const sealer = new Sealer(keys)
  const locked: string[] = []
  let seen = 0
  // Backwards, to meet first what an interrupted rotation left.
  for await (const { name_key, sealed_password } of new PdsAccountStore(database).all('desc')) {
    if (!(await sealer.open(name_key, sealed_password))) locked.push(name_key)
    if (++seen >= SAMPLE && seen > locked.length) break
  }
  if (locked.length === 0) return undefined
  if (locked.length < seen) return lockedOut(locked)
  throw new OperatorError(`ENCRYPTION_KEY does not open the stored PDS credentials. ${CURE}`)
}

export function lockedOut(names: string[]): string {
  const some = names.slice(0, 10).join(', ') + (names.length > 10 ? ' and more' : '')
  return `ENCRYPTION_KEY does not open the PDS credentials of ${some}. ${CURE}`
}

/** Reseals all that a previous key opens. `locked` are the accounts that no key opens. */
export async function reseal(store: PdsAccountStore, sealer: Sealer) {
  const resealed = new Set<string>()
  for (;;) {
    const locked: PdsAccountRow[] = []
    let isDone = true
    for await (const row of store.all('asc')) {
      const owner = row.name_key
      const password = await sealer.open(owner, row.sealed_password)
      const session = row.sealed_session ? await sealer.open(owner, row.sealed_session) : undefined
      if (!password) locked.push(row)
      if (!password || !(password.isOld || session?.isOld)) continue
      const sealed_password = await sealer.seal(owner, password.secret)
      const sealed_session = session ? await sealer.seal(owner, session.secret) : row.sealed_session
      if (await store.change(row, { sealed_password, sealed_session })) resealed.add(owner)
      // A server may have written meanwhile, so only a pass that finds nothing is the last.
      isDone = false
    }
    if (isDone) return { resealed: resealed.size, locked }
  }
}
