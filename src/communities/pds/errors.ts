import { XrpcError } from '../../errors.js'

interface PdsAnswer {
  status: number
  error: string
  message: string
  /** Seconds. Only with a 429. */
  retryAfter?: number
}

/**
 * A 502, or a 503 if the PDS's rate limit was met: that limit is not the caller's own.
 * What the PDS said is for our own decisions, and only its error's name is logged.
 */
export class PdsError extends XrpcError {
  readonly answer: PdsAnswer | undefined

  constructor(cause: string, answer?: PdsAnswer) {
    const wait = answer?.retryAfter
    const failure: ConstructorParameters<typeof XrpcError> = wait
      ? [
          503,
          'ServiceUnavailable',
          `The PDS takes no more calls for now; try again in ${wait} s`,
          { reason: 'pds_rate_limited', cause, headers: { 'retry-after': wait } },
        ]
      : [
          502,
          'UpstreamFailure',
          'The PDS did not complete the write; try again',
          { reason: 'pds_write_failed', cause },
        ]
    super(...failure)
    this.answer = answer
  }
}

/** What the PDS said, if it understood the call and turned it down. */
export function refusalIn(error: unknown): PdsAnswer | undefined {
  const answer = error instanceof PdsError ? error.answer : undefined
  return answer && [400, 401, 403, 413].includes(answer.status) ? answer : undefined
}
