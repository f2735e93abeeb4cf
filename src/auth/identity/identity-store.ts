// The interface through which processes share DID documents. Its times are epoch milliseconds.

/** A report that an event stream is running, and so that changes to DID documents will be heard. */
export interface StreamHealth {
  /** When the stream's current run began. No event since then has been missed. */
  since: number
  /** When this report lapses, unless it is renewed. */
  until: number
  /** How long the report was meant to last. It limits `until` if the reporter's clock is fast. */
  lastsMs?: number
  /** The source's origin if the source is one PDS, which reports on its own accounts only. */
  pds?: string
}

/** What the store holds about one DID. */
export interface StoredDocument {
  /** The parts of the DID document that are used, as text. It is null if they must be fetched. */
  document: string | null
  fetchedAt: number
  /** When the document last changed, or 0 if it never has. */
  changedAt: number
  /** A count of the writes of `document`. A store that has one orders saves by it, not by time. */
  version?: number
  /** The `streamSince` that the document was saved with, if the store keeps it. */
  streamSince?: number | null
}

/** What a process knew just before it fetched a document. A store may ignore it. */
export interface FetchConditions {
  /** The DID's `version` in the store, or 0 if it had none. */
  version: number
  /** The `since` of the event stream that was running, or 0 if none was. */
  streamSince: number
}

/** Lets replicas, and a process that has restarted, share the documents of DIDs that have signed in. */
export interface IdentityStore {
  /** Returns what is stored about a DID, or undefined if nothing is. */
  read(did: string): Promise<StoredDocument | undefined>
  /**
   * Stores a document unless a later one is stored, and reports a change if the two differ. A null
   * document only records that the DID has signed in.
   */
  save(
    did: string,
    document: string | null,
    fetchedAt: number,
    conditions?: FetchConditions,
  ): Promise<void>
  /** Deletes the DID's stored document, and reports a change. */
  expire(did: string): Promise<void>
  /** Deletes the record that the account is not active. */
  reactivate(did: string): Promise<void>
}
