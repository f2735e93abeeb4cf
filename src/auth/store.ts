/** Says that a single-use token or proof has been presented. */
export interface ReplayMark {
  key: string
  /** Epoch seconds. */
  expiresAt: number
}

export interface ReplayStore {
  /** True for the first claim only, once that is durable. Throws if the store cannot say. */
  claim(mark: ReplayMark): Promise<boolean>
  has(mark: ReplayMark): Promise<boolean>
}

export interface Revocation {
  id: string
  /** A DID, or an issuer's or PDS's URL. */
  subject: string
  kind: 'token' | 'all' | 'block'
  /** Epoch milliseconds. */
  revokedAt: number
}

export interface RevocationStore {
  /** Changes with every revocation and undo. */
  version(): Promise<string | undefined>
  of(subject: string): Promise<Revocation[]>
  /** Adds nothing if `limit` unexpired tokens of this DID are revoked already. */
  addToken(
    did: string,
    tokenId: string,
    expiresAt: number | null,
    limit?: number,
  ): Promise<Revocation | undefined>
  /** Every token issued to this DID until then, in epoch milliseconds. */
  addAll(did: string, at?: number): Promise<Revocation>
}
