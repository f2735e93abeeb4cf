import { resetLocked } from '../communities/pds/admin.js'
import { PdsError } from '../communities/pds/client.js'
import { Credentials, lockedOut } from '../communities/pds/credentials.js'
import type { Config } from '../config.js'
import { OperatorError, rootCause } from '../lib/errors.js'
import { confirm, print, withContext } from './command.js'

/** Each account is changed by one statement, so the command can be stopped and run again. */
export async function rotateKey(config: Config, options: { lost?: boolean; yes?: boolean }) {
  const { encryptionKey, previousKeys, pds } = config
  if (!encryptionKey) throw new OperatorError('ENCRYPTION_KEY is required: it is the new key')

  await withContext(config, async (context) => {
    const credentials = new Credentials(context.database, { encryptionKey, previousKeys })
    const { resealed, locked } = await credentials.reseal()
    print(`Resealed the credentials of ${accounts(resealed)}.`)
    if (locked.length > 0) {
      if (!options.lost) throw new OperatorError(lockedOut(locked.map((row) => row.name_key)))
      if (!pds?.adminPassword)
        throw new OperatorError('--lost needs PDS_URL and PDS_ADMIN_PASSWORD')
      await confirm(`Replace the passwords of ${accounts(locked.length)} on ${pds.url}?`, options)
      try {
        for await (const line of resetLocked(context, locked)) print(line)
      } catch (error) {
        if (!(error instanceof PdsError)) throw error
        throw new OperatorError(`Stopped: ${rootCause(error)}. Run this again to finish.`)
      }
    }
    print('ENCRYPTION_KEY now opens all stored credentials.')
  })
}

function accounts(count: number): string {
  return `${count} account${count === 1 ? '' : 's'}`
}
