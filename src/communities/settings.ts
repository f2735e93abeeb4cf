import type { Database } from '../database/database.js'
import type { Fetch } from '../lib/http/fetch.js'
import type { CommunityStore } from './store.js'

/** The settings for the PDS on which this server keeps its communities' accounts. */
export interface PdsSettings {
  url: string
  encryptionKey: Uint8Array
  /** Former encryption keys, for decrypting credentials that were stored before a key change. */
  previousKeys: Uint8Array[]
  adminPassword: string | undefined
}

/** The settings that communities depend on. */
export interface CommunitySettings {
  instanceDid: string
  instanceDomain: string
  publicUrl: string
  plcUrl: string
  /** The DIDs that may create communities. It is undefined if anyone may create them. */
  communityCreators: string[] | undefined
  /** The settings for the PDS that hosts the communities. Undefined if PDS_URL is not set. */
  pds: PdsSettings | undefined
}

/**
 * The settings and services that the community code depends on. The server, or a CLI command,
 * creates one of these when it starts.
 */
export interface CommunityContext {
  config: CommunitySettings
  database: Database
  store: CommunityStore
  fetch: Fetch
}
