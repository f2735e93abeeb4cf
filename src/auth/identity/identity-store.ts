// The interface through which processes share DID documents. Its times are epoch milliseconds.

/**
 * A report that this service is receiving atproto's identity and account events. While the report
 * is valid, a change to a DID document will be noticed, so cached documents can be used for longer.
 */
export interface StreamHealth {
  /** The time since which no event has been missed, in epoch milliseconds. */
  since: number
  /** When this report expires unless it is renewed, in epoch milliseconds. */
  until: number
  /**
   * The longest time for which this health report stays valid after it is received. The report also
   * has an absolute expiry time, but that time is too late if the process that wrote the report has
   * a fast clock.
   */
  lastsMs?: number
  /**
   * The origin of the PDS that sends the atproto event stream, if the stream comes from a single
   * PDS. Events are then received only for the accounts on that PDS.
   */
  pds?: string
}

/** What the store holds about one DID. */
export interface StoredDocument {
  /**
   * The DID document's keys, PDS and handle, serialised as text. It is null if the store has no
   * current copy, and the document must then be fetched.
   */
  document: string | null
  fetchedAt: number
  /** When the document last changed, or 0 if it never has. */
  changedAt: number
  /**
   * An optional counter that rises each time the DID's document is written to the store. A store
   * that keeps this counter uses it to decide which of two documents is newer. Other stores compare
   * the times at which the documents were fetched.
   */
  version?: number
  /**
   * The time since which this service had been receiving atproto identity events without a gap. It
   * is noted when the DID document is fetched, and is passed to the store's `save` method with the
   * document. A store may leave this field out.
   */
  streamSince?: number | null
}

/**
 * The state of the store and of the atproto event stream just before a DID document was fetched. It
 * is passed along when the document is saved, and a store may ignore it.
 */
export interface FetchConditions {
  /** The version number of the DID's entry in the store, or 0 if the DID had no entry. */
  version: number
  /**
   * The time since which atproto identity events had been received without a gap, in epoch
   * milliseconds. It is 0 if no events were being received.
   */
  streamSince: number
}

/**
 * A store for the DID documents of users who have signed in. It lets all replicas share the
 * documents, and keeps them across restarts.
 */
export interface IdentityStore {
  /** Returns what is stored about a DID, or undefined if nothing is. */
  read(did: string): Promise<StoredDocument | undefined>
  /**
   * Stores a DID's document, unless a newer one is already stored. If the given document differs
   * from the stored one, every replica is told that the DID has changed. Passing null as the
   * document only records that the DID has signed in.
   */
  save(
    did: string,
    document: string | null,
    fetchedAt: number,
    conditions?: FetchConditions,
  ): Promise<void>
  /** Deletes the DID's stored document, and tells every replica that the DID has changed. */
  expire(did: string): Promise<void>
  /** Deletes the stored record, if there is one, that marks this DID's account as inactive. */
  reactivate(did: string): Promise<void>
}
