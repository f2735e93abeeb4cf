import type { Database } from '../database/database.js'
import { sharedSecret } from '../database/settings.js'
import type { DidResolver } from '../identity/did-resolver.js'
import type { Limits } from '../limits/index.js'
import type { Fetch } from '../net/fetch.js'
import { Directory } from './directory.js'
import { Editor } from './editor.js'
import { ImageServer } from './image-server.js'
import { ImageLinks } from './images/links.js'
import { PdsAccountStore } from './pds/account-store.js'
import { Accounts } from './pds/accounts.js'
import { Bill } from './pds/bill.js'
import { PdsClient } from './pds/client.js'
import { PdsHost } from './pds/host.js'
import { reindexIfStale } from './search/reindex.js'
import type { CommunitySettings } from './settings.js'
import { CommunityStore } from './store.js'
import { Subscriptions } from './subscriptions.js'
import { Views } from './views.js'

export interface Communities {
  directory: Directory
  editor: Editor
  images: ImageServer
  subscriptions: Subscriptions
}

interface Parts {
  database: Database
  fetch: Fetch
  dids: DidResolver
  limits: Limits
}

export async function createCommunities(
  config: CommunitySettings,
  { database, fetch, dids, limits }: Parts,
): Promise<Communities> {
  await reindexIfStale(database)
  const store = new CommunityStore(database)
  const links = new ImageLinks(config.publicUrl, await sharedSecret(database, 'image_link_secret'))
  const directory = new Directory(database, store, new Views(links))
  const clientFor = (caller: string, pds: string) =>
    new PdsClient(fetch, pds, pds === config.pds?.url ? new Bill(limits, caller) : undefined)
  return {
    directory,
    images: new ImageServer({ database, store, links, fetch, dids }),
    editor: createEditor(config, { database, fetch, limits }),
    subscriptions: new Subscriptions(database, store, clientFor),
  }
}

/** The operator's commands have no limits. */
export function createEditor(
  config: CommunitySettings,
  { database, fetch, limits }: { database: Database; fetch: Fetch; limits?: Limits },
): Editor {
  const store = new CommunityStore(database)
  const accounts = config.pds && new Accounts(fetch, new PdsAccountStore(database), config.pds)
  const host = accounts && new PdsHost(accounts, store, limits)
  return new Editor(config, { store, host, creates: limits?.creates })
}
