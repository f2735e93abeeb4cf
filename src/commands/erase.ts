import { listCommunities } from '../communities/profile/moderation.js'
import { runSubscriptionBackfillsAndPurges } from '../communities/profile/removal.js'
import type { Config } from '../config.js'
import { eraseAccount } from '../indexer/accounts.js'
import { OperatorError } from '../lib/errors.js'
import {
  parseDidArgument,
  print,
  requireConfirmationIfInteractive,
  withCommandContext,
} from './command.js'
import { printCommunity } from './community.js'

/**
 * Runs the `erase` command, which deletes the stored data about one person's DID. Communities that
 * the person created are not deleted. They are listed, so that the operator can transfer or delete
 * them.
 */
export function eraseAccountData(
  config: Config,
  text: string,
  options: { yes?: boolean },
): Promise<void> {
  const did = parseDidArgument(text)
  return withCommandContext(config, async ({ database, store }) => {
    const community = await store.findCommunitySummary({ by: 'did', value: did })
    if (community?.remote === 0) {
      throw new OperatorError(`that is ${community.handle}; use: coves-appview community delete`)
    }
    await requireConfirmationIfInteractive(
      `Erase the subscriptions and all else that is stored about ${did}, for good?`,
      options,
    )
    await database.writeExclusive((db) => eraseAccount(db, did))
    await runSubscriptionBackfillsAndPurges(database)
    print(`Erased: ${did}`)

    let isFirst = true
    for await (const entry of listCommunities(database, did)) {
      if (isFirst) {
        print('These communities still name them as creator. Transfer or delete the local ones:')
      }
      isFirst = false
      printCommunity(entry)
    }
  })
}
