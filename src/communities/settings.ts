import type { Database } from '../database/database.js'
import type { Fetch } from '../lib/http/fetch.js'
import type { CommunityStore } from './store.js'

/** The settings for the PDS on which this server keeps its communities' accounts. */
export interface PdsSettings {
  url: string
  encryptionKey: Uint8Array
  /** Earlier keys, which still decrypt the credentials that were stored before the key changed. */
  previousKeys: Uint8Array[]
  adminPassword: string | undefined
}

/** The settings that communities depend on. */
export interface CommunitySettings {
  instanceDid: string
  instanceDomain: string
  publicUrl: string
  plcUrl: string
  /** The DIDs that may create communities. It is undefined if anyone may. */
  communityCreators: string[] | undefined
  /** It is undefined without PDS_URL. */
  pds: PdsSettings | undefined
}

/** What a process needs to work on communities. The server and each command make it once. */
export interface CommunityContext {
  config: CommunitySettings
  database: Database
  store: CommunityStore
  fetch: Fetch
}
