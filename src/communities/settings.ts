export interface PdsSettings {
  url: string
  encryptionKey: Uint8Array
  /** They open what was sealed before the key changed. */
  previousKeys: Uint8Array[]
  adminPassword: string | undefined
}

/** The settings that communities depend on. */
export interface CommunitySettings {
  instanceDid: string
  instanceDomain: string
  publicUrl: string
  plcUrl: string
  /** Absent if anyone may create. */
  communityCreators: string[] | undefined
  pds: PdsSettings | undefined
}
