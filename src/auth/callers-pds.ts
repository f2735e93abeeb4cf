import type { Identity } from '../identity/did-document.js'
import type { DidResolver } from '../identity/did-resolver.js'
import type { FetchBudget } from '../net/fetch-budget.js'
import { LookupError } from '../net/lookup-cache.js'
import { Refusal } from './refusal.js'

/** Puts a question to the DID's PDS. On a no, asks once more if the account has moved since. */
export async function atCallersPds<T>(
  dids: DidResolver,
  did: string,
  budget: FetchBudget,
  ask: (pds: string) => T | Promise<T>,
): Promise<T> {
  const known = await dids.resolve(did, budget)
  try {
    return await ask(pdsOf(known))
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof LookupError)) throw error
    const current = await dids.refresh(did, budget)
    if (current.pds === known.pds) throw error
    return ask(pdsOf(current))
  }
}

function pdsOf({ pds }: Identity): string {
  if (!pds) throw new Refusal('did_incomplete', 'the DID document names no PDS')
  return pds
}
