import type { Config } from '../config.js'
import type { RateLimiter } from '../limits/rate-limiter.js'
import type { Fetch } from '../net/fetch.js'
import { CommunityStore } from '../storage/community-store.js'
import type { Database } from '../storage/database.js'
import { PdsAccountStore } from '../storage/pds-account-store.js'
import { SubscriptionStore } from '../storage/subscription-store.js'
import { Directory } from './directory.js'
import { Editor } from './editor.js'
import { Accounts } from './pds/accounts.js'
import { PdsHost } from './pds/host.js'
import { Subscriptions } from './subscriptions.js'

export interface Communities {
  directory: Directory
  editor: Editor
  subscriptions: Subscriptions
}

export function createCommunities(
  config: Config,
  { database, fetch, creates }: { database: Database; fetch: Fetch; creates: RateLimiter },
): Communities {
  const store = new CommunityStore(database)
  const accounts = config.pds && new Accounts(fetch, new PdsAccountStore(database), config.pds)
  return {
    directory: new Directory(database, store, config.publicUrl),
    editor: new Editor(config, { store, creates, host: accounts && new PdsHost(accounts, store) }),
    subscriptions: new Subscriptions(store, new SubscriptionStore(database), fetch),
  }
}
