// The errors for failed calls to a PDS. Each error determines the HTTP response that our own client
// receives.
import { XrpcError } from '../../lib/errors.js'
import type { FetchError } from '../../lib/http/fetch.js'

/** The `Retry-After` that we send to our client if a PDS answers 429 with no retry time. */
const DEFAULT_WAIT_SECONDS = 60
const MAX_WAIT_SECONDS = 86_400
/**
 * The HTTP statuses with which a PDS refuses a call that it understood. 404 is left out, because it
 * suggests that the server is not a PDS.
 */
const REFUSAL_STATUSES = [400, 401, 403, 413]

/**
 * A failed call to a PDS. Our client receives a 502, or a 503 if the PDS answered 429. We do not
 * pass the 429 on, because all of this server's users share the PDS's rate limit and this client
 * may not be at fault.
 */
export class PdsError extends XrpcError {
  /** The PDS's error answer, if it gave one. */
  readonly answer: FetchError | undefined

  /** The `cause` parameter is only logged. The `message` parameter is sent to our client. */
  constructor(
    cause: string,
    answer?: FetchError,
    message = 'The PDS did not complete the write; try again',
  ) {
    if (answer?.status === 429) {
      const wait = computeRetryAfterSeconds(answer)
      const options = { reason: 'pds_rate_limited', cause, headers: { 'retry-after': wait } }
      const busy = `The PDS takes no more calls for now; try again in ${wait} s`
      super(503, 'ServiceUnavailable', busy, options)
    } else {
      super(502, 'UpstreamFailure', message, { reason: 'pds_write_failed', cause })
    }
    this.answer = answer
  }
}

/** A call to the PDS failed because this server is misconfigured, so a retry will not help. */
export class PdsSettingError extends PdsError {
  /**
   * The `problem` text is sent to our client, and says what is wrong. The `fix` text names the
   * setting to change, and is shown only to the operator.
   */
  constructor(problem: string, fix: string, answer?: FetchError) {
    super(fix, answer, `${problem}. This server's operator must correct its settings`)
  }
}

/** The error for a community whose PDS account is not active. Retrying does not help. */
export class AccountClosed extends XrpcError {
  constructor(state = 'closed') {
    const message = `The community's account is ${state} on its PDS. Until it is reopened there, it can only be deleted here`
    super(409, 'AccountClosed', message, { reason: 'community_account_closed' })
  }
}

/**
 * The error for a community that is in the database although its profile record was deleted on the
 * PDS. This can happen after the database is restored from a backup.
 */
export class ProfileDeleted extends XrpcError {
  constructor() {
    const message =
      "The community's profile has been deleted on its PDS, so the community can only be deleted here too"
    super(404, 'NotFound', message)
  }
}

/** Returns the PDS's answer if the error means that the PDS understood a call and refused it. */
export function getPdsResponseIfRefused(error: unknown): FetchError | undefined {
  const answer = error instanceof PdsError ? error.answer : undefined
  return REFUSAL_STATUSES.includes(answer?.status ?? 0) ? answer : undefined
}

/** Returns how long our caller should wait after a PDS's 429: from a second up to a day. */
function computeRetryAfterSeconds({ retryAt }: FetchError): number {
  if (retryAt === undefined) return DEFAULT_WAIT_SECONDS
  const seconds = Math.ceil((retryAt - Date.now()) / 1000)
  return Math.min(Math.max(1, seconds), MAX_WAIT_SECONDS)
}
