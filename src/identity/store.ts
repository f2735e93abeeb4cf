/** Says that an event stream reports changes to DID documents. Times are in epoch milliseconds. */
export interface StreamHealth {
  /** No event since then has been missed. */
  since: number
  /** When this report lapses, unless it is renewed. */
  until: number
  /** Set if the source is one PDS, which knows of its own accounts only. */
  pds?: string
}
