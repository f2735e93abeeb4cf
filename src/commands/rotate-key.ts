import { PdsAdmin } from '../communities/pds/admin.js'
import { Credentials, describeUndecryptableCredentials } from '../communities/pds/credentials.js'
import { PdsError } from '../communities/pds/errors.js'
import type { Config } from '../config.js'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import { print, requireConfirmationIfInteractive, withCommandContext } from './command.js'

/**
 * Runs the `rotate-key` command, which re-encrypts the communities' stored PDS credentials with the
 * current ENCRYPTION_KEY. Each account is updated by a single SQL statement, so it is safe to
 * interrupt the command and run it again.
 */
export async function rotateEncryptionKey(
  config: Config,
  options: { lost?: boolean; yes?: boolean },
) {
  const { encryptionKey, previousKeys, pds } = config
  if (!encryptionKey) throw new OperatorError('ENCRYPTION_KEY is required: it is the new key')

  await withCommandContext(config, async (context) => {
    const credentials = new Credentials(context.database, { encryptionKey, previousKeys })
    const { resealed, lost } = await credentials.reencryptWithCurrentKey()
    print(`Resealed the credentials of ${formatAccountCount(resealed)}.`)
    if (lost.length > 0) {
      if (!options.lost)
        throw new OperatorError(describeUndecryptableCredentials(lost.map((row) => row.name_key)))
      if (!pds?.adminPassword) {
        throw new OperatorError('--lost needs PDS_URL and PDS_ADMIN_PASSWORD')
      }
      await requireConfirmationIfInteractive(
        `Replace the passwords of ${formatAccountCount(lost.length)} on ${pds.url}?`,
        options,
      )
      try {
        for await (const line of new PdsAdmin(context).resetUndecryptableCredentials(lost))
          print(line)
      } catch (error) {
        if (!(error instanceof PdsError)) throw error
        throw new OperatorError(`Stopped: ${describeRootCause(error)}. Run this again to finish.`)
      }
    }
    print('ENCRYPTION_KEY now opens all stored credentials.')
  })
}

function formatAccountCount(count: number): string {
  return `${count} account${count === 1 ? '' : 's'}`
}
