import { newPassword } from '../communities/pds/account.js'
import { type PdsAccountRow, PdsAccountStore } from '../communities/pds/account-store.js'
import { asAdmin } from '../communities/pds/admin.js'
import { PdsClient } from '../communities/pds/client.js'
import { lockedOut, reseal } from '../communities/pds/keys.js'
import { Sealer } from '../communities/pds/sealer.js'
import type { Config } from '../config.js'
import { OperatorError } from '../errors.js'
import { GuardedFetcher } from '../net/guarded-fetch.js'
import { withDatabase } from './database.js'
import { confirm, print } from './terminal.js'

/** Each account is changed by one statement, so the command can be stopped and run again. */
export async function rotateKey(config: Config, options: { lost?: boolean; yes?: boolean }) {
  const { encryptionKey, previousKeys } = config
  if (!encryptionKey) throw new OperatorError('ENCRYPTION_KEY is required: it is the new key')
  const sealer = new Sealer({ encryptionKey, previousKeys })

  await withDatabase(config, async (database) => {
    const store = new PdsAccountStore(database)
    const { resealed, locked } = await reseal(store, sealer)
    print(`Resealed the credentials of ${accounts(resealed)}.`)
    if (locked.length > 0) {
      if (!options.lost) throw new OperatorError(lockedOut(locked.map((row) => row.name_key)))
      await reset(config, { store, sealer }, locked, options)
    }
    print('ENCRYPTION_KEY now opens all stored credentials.')
  })
}

/** Gives the accounts new passwords. The PDS is told first, so a row stays locked until it is done. */
async function reset(
  { pds }: Config,
  { store, sealer }: { store: PdsAccountStore; sealer: Sealer },
  locked: PdsAccountRow[],
  options: { yes?: boolean },
): Promise<void> {
  if (!pds?.adminPassword) throw new OperatorError('--lost needs PDS_URL and PDS_ADMIN_PASSWORD')
  await confirm(`Replace the passwords of ${accounts(locked.length)} on ${pds.url}?`, options)
  const fetcher = new GuardedFetcher({ operatorUrls: [pds.url], allowPrivateNetwork: false })
  const client = new PdsClient(fetcher.fetch, pds.url)
  try {
    for (const row of locked) {
      const did = await store.didOf(row.name_key)
      if (did) {
        const password = newPassword()
        const nsid = 'com.atproto.admin.updateAccountPassword'
        await asAdmin(client, pds.adminPassword, nsid, { did, password })
        const sealed_password = await sealer.seal(row.name_key, password)
        await store.change({ name_key: row.name_key }, { sealed_password, sealed_session: null })
        print(`Gave ${row.name_key} a new password.`)
      } else {
        // Any account with this handle may be somebody else's, so it is left alone.
        await store.forget(row)
        print(`Forgot the unfinished create of ${row.name_key}.`)
      }
    }
  } finally {
    fetcher.close()
  }
}

function accounts(count: number): string {
  return `${count} account${count === 1 ? '' : 's'}`
}
