import type { Database } from '../database/database.js'
import { sharedSecret } from '../database/settings.js'
import type { DidResolver } from '../identity/did-resolver.js'
import type { RateLimiter } from '../limits/rate-limiter.js'
import type { Fetch } from '../net/fetch.js'
import { Directory } from './directory.js'
import { Editor } from './editor.js'
import { Images } from './images/index.js'
import { ImageLinks } from './images/links.js'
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
  images: Images
  subscriptions: Subscriptions
}

interface Parts {
  database: Database
  fetch: Fetch
  dids: DidResolver
  creates: RateLimiter
}

export async function createCommunities(
  config: CommunitySettings,
  { database, fetch, dids, creates }: Parts,
): Promise<Communities> {
  await reindexIfStale(database)
  const store = new CommunityStore(database)
  const accounts = config.pds && new Accounts(fetch, new PdsAccountStore(database), config.pds)
  const links = new ImageLinks(config.publicUrl, await sharedSecret(database, 'image_link_secret'))
  const directory = new Directory(database, store, new Views(links))
  return {
    directory,
    images: new Images({ database, store, directory, links, fetch, dids }),
    editor: new Editor(config, { store, creates, host: accounts && new PdsHost(accounts, store) }),
    subscriptions: new Subscriptions(store, new SubscriptionStore(database), fetch),
  }
}
