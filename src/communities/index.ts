import { DidResolver } from '../auth/identity/did-resolver.js'
import { type Database, readOrCreateSharedSecret } from '../database/database.js'
import type { Fetch } from '../lib/http/fetch.js'
import type { Limits } from '../limits.js'
import { CommunityReader } from './browse/reader.js'
import { Views } from './browse/views.js'
import { ImageLinks } from './images/links.js'
import { ImageServer } from './images/server.js'
import { PdsClient, PdsQuota } from './pds/client.js'
import { Editor } from './profile/editor.js'
import type { CommunityContext, CommunitySettings } from './settings.js'
import { CommunityStore } from './store.js'
import { Subscriptions } from './subscriptions/subscriptions.js'

/** The services that the community routes call. */
export interface Communities {
  reader: CommunityReader
  editor: Editor
  images: ImageServer
  subscriptions: Subscriptions
}

/** Creates the services that the community routes call. They share one `CommunityStore`. */
export async function createCommunityServices(
  config: CommunitySettings,
  { database, fetch, limits }: { database: Database; fetch: Fetch; limits: Limits },
): Promise<Communities> {
  const store = new CommunityStore(database, config.instanceDomain)
  const context: CommunityContext = { config, database, store, fetch }
  const links = new ImageLinks(
    config.publicUrl,
    await readOrCreateSharedSecret(database, 'image_link_secret'),
  )
  const reader = new CommunityReader(database, store, new Views(links))
  const dids = new DidResolver(fetch, config.plcUrl)

  /**
   * Creates a client for the PDS of the user `caller`. If that PDS also hosts this server's
   * communities, each call counts against the user's rate limit.
   */
  function createUserPdsClient(caller: string, pdsUrl: string): PdsClient {
    const quota = pdsUrl === config.pds?.url ? new PdsQuota(limits, caller) : undefined
    return new PdsClient(fetch, pdsUrl, quota)
  }
  return {
    reader,
    images: new ImageServer({ database, store, links, fetch, dids }),
    editor: new Editor(context, limits),
    subscriptions: new Subscriptions(database, store, createUserPdsClient),
  }
}
