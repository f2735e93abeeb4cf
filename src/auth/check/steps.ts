// Runs the guard's checks on one token and prints each of them. Both `coves-auth check` and the
// server's `check-token` use it.
import { LookupDeadline } from '../../lib/cache/lookup-deadline.js'
import { GuardedFetcher } from '../../lib/http/guarded-fetch.js'
import { createAuthenticator } from '../authenticate.js'
import { type AuthOptions, readOptions, type Settings } from '../options.js'
import { AuthError, explain } from '../refusal.js'
import { Jwt } from '../tokens/jwt.js'
import type { Attempt } from '../types.js'
import { print } from './terminal.js'

const STEPS_THAT_READ_THE_STORE = ['not revoked', 'not used before']

/** The call that a token is checked for. */
export interface Call {
  nsid: string
  verb: string
  /** False where the `atproto` scope is enough. */
  needsScope: boolean
}

interface CheckOptions {
  options: AuthOptions
  /** Picks the call to check for. It is given the token's `lxm` claim. */
  chooseCall: (lxm: unknown) => Call
  /** Replaces the fetcher's options, for a server that trusts more URLs than the guard knows of. */
  fetchOptions?: ConstructorParameters<typeof GuardedFetcher>[0]
}

/**
 * Prints each check that the token passes, and the fix for the one that it fails. Resolves to
 * whether the token was accepted.
 */
export async function printChecks(
  compactToken: string,
  { options, chooseCall, fetchOptions }: CheckOptions,
): Promise<boolean> {
  const settings = readOptions(options)
  const fetcher = new GuardedFetcher({
    operatorUrls: [settings.plcUrl, ...settings.trustedIssuers],
    allowPrivateNetwork: settings.allowPrivateNetwork ?? false,
    ...fetchOptions,
  })
  try {
    const token = new Jwt(compactToken)
    const call = chooseCall(token.claims.lxm)
    print(`Checking a token of ${token.subject ?? 'no DID'} for ${call.nsid}`)

    const scheme = token.claims.cnf === undefined ? 'Bearer' : 'DPoP'
    const attempt = createAttempt(`${scheme} ${compactToken}`, call, settings)
    function onStep(step: string): void {
      const isUnknown = !options.store && STEPS_THAT_READ_THE_STORE.includes(step)
      print(isUnknown ? `skip  ${step}: only your service's store can tell` : `ok    ${step}`)
    }
    const { authenticate } = createAuthenticator(settings, settings.store, fetcher.fetch, skipProof)
    const { did, kind } = await authenticate({ ...attempt, onStep })
    print(`Accepted: ${did} (${kind})`)
    return true
  } catch (error) {
    if (!(error instanceof AuthError)) throw error
    const { problem, fix } = explain(error, settings.cures)
    print(`FAIL  ${problem}`)
    print(fix)
    return false
  } finally {
    fetcher.close()
  }
}

/** Describes the request that would carry this `Authorization` header to the method. */
function createAttempt(authorization: string, call: Call, settings: Settings): Attempt {
  return {
    authorization,
    proof: undefined,
    verb: call.verb,
    isQuery: call.verb === 'GET',
    path: `/xrpc/${call.nsid}`,
    method: call.nsid,
    needsScope: call.needsScope,
    audiences: settings.audiences,
    keyIds: ['#atproto'],
    deadline: new LookupDeadline(),
  }
}

/** Stands in for the check of a DPoP proof, because a token alone comes with none. */
function skipProof(): undefined {
  print('note  the token is bound to a key: each request also needs a DPoP proof')
}
