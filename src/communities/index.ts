import type { Database } from '../database/database.js'
import type { RateLimiter } from '../limits/rate-limiter.js'
import type { Fetch } from '../net/fetch.js'
import { Directory } from './directory.js'
import { Editor } from './editor.js'
import { PdsAccountStore } from './pds/account-store.js'
import { Accounts } from './pds/accounts.js'
import { PdsHost } from './pds/host.js'
import { reindexIfStale } from './search/reindex.js'
import type { CommunitySettings } from './settings.js'
import { CommunityStore } from './store.js'
import { SubscriptionStore } from './subscriptions/store.js'
import { Subscriptions } from './subscriptions/subscriptions.js'
import { Views } from './views.js'

export interface Communities {
  directory: Directory
  editor: Editor
  subscriptions: Subscriptions
}

export async function createCommunities(
  config: CommunitySettings,
  { database, fetch, creates }: { database: Database; fetch: Fetch; creates: RateLimiter },
): Promise<Communities> {
  await reindexIfStale(database)
  const store = new CommunityStore(database)
  const accounts = config.pds && new Accounts(fetch, new PdsAccountStore(database), config.pds)
  return {
    directory: new Directory(database, store, new Views(config.publicUrl)),
    editor: new Editor(config, { store, creates, host: accounts && new PdsHost(accounts, store) }),
    subscriptions: new Subscriptions(store, new SubscriptionStore(database), fetch),
  }
}
