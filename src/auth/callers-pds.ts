import type { CallerResolver } from '../identity/caller-resolver.js'
import type { Identity } from '../identity/did-document.js'
import { LookupError } from '../net/lookup-cache.js'
import { Refusal } from './refusal.js'
import type { Attempt } from './types.js'

/**
 * Puts a question to the DID's PDS, which throws for a no. It is then put once more, if the
 * account has moved since. Returns the identity whose PDS said yes.
 */
export async function atCallersPds(
  dids: CallerResolver,
  did: string,
  attempt: Attempt,
  ask: (pds: string) => Promise<void>,
): Promise<Identity> {
  const known = await dids.resolveFor(did, attempt)
  try {
    await ask(pdsOf(known))
    return known
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof LookupError)) throw error
    const current = await dids
      .refresh(did, attempt.budget)
      .catch((failure) => keepOnOutage(isOutage(error) ? error : failure))
    if (!current || current.pds === known.pds) throw error
    await ask(pdsOf(current))
    return current
  }
}

/** For a refresh that is only a precaution: while the directory is down, the known PDS stands. */
export function keepOnOutage(error: unknown): undefined {
  if (isOutage(error)) return undefined
  throw error
}

function isOutage(error: unknown): boolean {
  return error instanceof LookupError && error.retryAfter !== undefined
}

function pdsOf({ pds }: Identity): string {
  if (!pds) throw new Refusal('did_incomplete', 'the DID document names no PDS')
  return pds
}
