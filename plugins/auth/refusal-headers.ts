import { challengeFor } from '../../src/auth/challenge.js'
import { explain, InsufficientScope, Refusal } from '../../src/auth/refusal.js'

const MAX_PROBLEM_LENGTH = 800

export interface RefusalPolicy {
  publicUrl: string | undefined
  /** Whether a caller is told why. */
  explains: boolean
}

/** The challenge that goes with a 401 or a 403, and a 401's reason if it may be told. */
export function refusalHeaders(
  failure: unknown,
  authorization: string | undefined,
  { publicUrl, explains }: RefusalPolicy,
): Record<string, string> {
  if (!(failure instanceof Refusal || failure instanceof InsufficientScope)) return {}
  const challenge = { 'www-authenticate': challengeFor(failure, authorization, publicUrl) }
  if (!explains || failure.status !== 401) return challenge
  const { problem, cure } = explain(failure)
  return { ...challenge, 'auth-reason': `${problem.slice(0, MAX_PROBLEM_LENGTH)}. ${cure}` }
}
