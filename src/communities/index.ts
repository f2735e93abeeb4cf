import { DidResolver } from '../auth/identity/did-resolver.js'
import { type Database, sharedSecret } from '../database/database.js'
import type { Fetch } from '../lib/http/fetch.js'
import type { Limits } from '../limits.js'
import { CommunityReader } from './browse/reader.js'
import { Views } from './browse/views.js'
import { ImageLinks } from './images/links.js'
import { ImageServer } from './images/server.js'
import { Accounts } from './pds/accounts.js'
import { PdsClient, PdsQuota } from './pds/client.js'
import { Publisher } from './pds/publisher.js'
import { Editor } from './profile/editor.js'
import type { CommunitySettings } from './settings.js'
import { CommunityStore } from './store.js'
import { Subscriptions } from './subscriptions/subscriptions.js'

export interface Communities {
  reader: CommunityReader
  editor: Editor
  images: ImageServer
  subscriptions: Subscriptions
}

interface Parts {
  database: Database
  fetch: Fetch
  limits: Limits
}

export async function createCommunities(
  config: CommunitySettings,
  { database, fetch, limits }: Parts,
): Promise<Communities> {
  const store = new CommunityStore(database, config.instanceDomain)
  const links = new ImageLinks(config.publicUrl, await sharedSecret(database, 'image_link_secret'))
  const reader = new CommunityReader(database, store, new Views(links))
  const dids = new DidResolver(fetch, config.plcUrl)
  const clientFor = (caller: string, pds: string) =>
    new PdsClient(fetch, pds, pds === config.pds?.url ? new PdsQuota(limits, caller) : undefined)
  return {
    reader,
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
  const store = new CommunityStore(database, config.instanceDomain)
  const accounts = config.pds && new Accounts(database, fetch, config.pds, config.plcUrl)
  const publisher = accounts && new Publisher(accounts, store)
  return new Editor(config, { store, publisher, limits })
}
