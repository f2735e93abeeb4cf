// Runs the authentication checks on one token and prints each outcome. The commands `coves-auth
// check` and the server's `check-token` both use this file.
import { LookupDeadline } from '../../lib/cache/lookup-deadline.js'
import { GuardedFetcher } from '../../lib/http/guarded-fetch.js'
import { createAuthenticator } from '../authenticate.js'
import { type AuthOptions, parseAuthOptions, type Settings } from '../options.js'
import { AuthError, explainRefusal } from '../refusal.js'
import { Jwt } from '../tokens/jwt.js'
import type { Attempt } from '../types.js'
import { printSanitizedLine } from './terminal.js'

const STEPS_THAT_READ_THE_STORE = ['not revoked', 'not used before']

/** The XRPC call for which a token is checked, as if the token had been sent with that call. */
export interface Call {
  nsid: string
  verb: string
  /** False if an OAuth token needs only the `atproto` scope for this call. */
  needsScope: boolean
}

interface CheckOptions {
  options: AuthOptions
  /**
   * Chooses the XRPC call for which the token is checked. Its argument is the token's `lxm` claim,
   * which names a method.
   */
  chooseCall: (lxm: unknown) => Call
  /** Overrides for the HTTP client's options, such as further URLs that the operator trusts. */
  fetchOptions?: ConstructorParameters<typeof GuardedFetcher>[0]
}

/**
 * Verifies a token and prints each check that it passes. If a check fails, prints the problem and
 * how to fix it. Resolves to whether the token was accepted.
 */
export async function verifyTokenAndPrintChecks(
  compactToken: string,
  { options, chooseCall, fetchOptions }: CheckOptions,
): Promise<boolean> {
  const settings = parseAuthOptions(options)
  const fetcher = new GuardedFetcher({
    operatorUrls: [settings.plcUrl, ...settings.trustedIssuers],
    allowPrivateNetwork: settings.allowPrivateNetwork ?? false,
    ...fetchOptions,
  })
  try {
    const token = new Jwt(compactToken)
    const call = chooseCall(token.claims.lxm)
    printSanitizedLine(`Checking a token of ${token.subject ?? 'no DID'} for ${call.nsid}`)

    const scheme = token.claims.cnf === undefined ? 'Bearer' : 'DPoP'
    const attempt = buildAuthAttemptForXrpcCall(`${scheme} ${compactToken}`, call, settings)
    function printPassedOrSkippedStep(step: string): void {
      const isUnknown = !options.store && STEPS_THAT_READ_THE_STORE.includes(step)
      printSanitizedLine(
        isUnknown ? `skip  ${step}: only your service's store can tell` : `ok    ${step}`,
      )
    }
    const { authenticate } = createAuthenticator(
      settings,
      settings.store,
      fetcher.fetch,
      printDpopProofNote,
    )
    const { did, kind } = await authenticate({ ...attempt, onStep: printPassedOrSkippedStep })
    printSanitizedLine(`Accepted: ${did} (${kind})`)
    return true
  } catch (error) {
    if (!(error instanceof AuthError)) throw error
    const { problem, fix } = explainRefusal(error, settings.cures)
    printSanitizedLine(`FAIL  ${problem}`)
    printSanitizedLine(fix)
    return false
  } finally {
    fetcher.close()
  }
}

/**
 * Describes an imaginary request that makes the given XRPC call with the given `Authorization`
 * header, so that a token can be checked without a real request.
 */
function buildAuthAttemptForXrpcCall(
  authorization: string,
  call: Call,
  settings: Settings,
): Attempt {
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

/** Prints a note in place of verifying a DPoP proof, because a pasted token comes with no proof. */
function printDpopProofNote(): undefined {
  printSanitizedLine('note  the token is bound to a key: each request also needs a DPoP proof')
}
