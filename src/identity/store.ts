/** No answer rests on a view of the store that is older than this. */
export const MAX_STALENESS_MS = 500

/** Says that an event stream reports changes to DID documents. Times are in epoch milliseconds. */
export interface StreamHealth {
  /** No event since then has been missed. */
  since: number
  /** When this report lapses, unless it is renewed. */
  until: number
  /** Set if the source is one PDS, which knows of its own accounts only. */
  pds?: string
}

/** Times are in epoch milliseconds. */
export interface StoredDocument {
  /** The parts that are used, as text. Null if it must be fetched. */
  document: string | null
  fetchedAt: number
  /** When it last changed, or 0. */
  changedAt: number
}

/** What restarts and replicas share about the DIDs that have signed in. */
export interface IdentityStore {
  read(did: string): Promise<StoredDocument | undefined>
  /** Keeps the later of two documents, and reports a change if they differ. Null keeps the DID. */
  save(did: string, document: string | null, fetchedAt: number): Promise<void>
  /** Drops the document, and reports a change. */
  expire(did: string): Promise<void>
  /** Undoes a report that the account is not active. */
  reactivate(did: string): Promise<void>
}
