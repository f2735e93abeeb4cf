// The ways in which a call to a PDS fails, each with the answer that our own caller gets.
import { XrpcError } from '../../lib/errors.js'
import type { FetchError } from '../../lib/http/fetch.js'

/** The wait that we pass on if a PDS's 429 names none. */
const DEFAULT_WAIT_SECONDS = 60
const MAX_WAIT_SECONDS = 86_400
/** With these statuses a PDS turns down a call that it understood. A 404 is another server's. */
const REFUSAL_STATUSES = [400, 401, 403, 413]

/**
 * A failed call to a PDS, which is a 502 for our caller. If the PDS's rate limit was reached it is
 * a 503 and not a 429, because all of this server's users share that limit.
 */
export class PdsError extends XrpcError {
  /** The PDS's error answer, if it gave one. */
  readonly answer: FetchError | undefined

  /** `cause` goes to the log, and `message` to the caller. */
  constructor(
    cause: string,
    answer?: FetchError,
    message = 'The PDS did not complete the write; try again',
  ) {
    if (answer?.status === 429) {
      const wait = getWaitSeconds(answer)
      const options = { reason: 'pds_rate_limited', cause, headers: { 'retry-after': wait } }
      const busy = `The PDS takes no more calls for now; try again in ${wait} s`
      super(503, 'ServiceUnavailable', busy, options)
    } else {
      super(502, 'UpstreamFailure', message, { reason: 'pds_write_failed', cause })
    }
    this.answer = answer
  }
}

/** A call failed because of this server's settings, so that trying again does not help. */
export class PdsSettingError extends PdsError {
  /**
   * `problem` tells the caller what is wrong. `fix` names the setting to change, and only the
   * operator sees it.
   */
  constructor(problem: string, fix: string, answer?: FetchError) {
    super(fix, answer, `${problem}. This server's operator must correct its settings`)
  }
}

/** The community's account is not active on the PDS, so that trying again does not help. */
export class AccountClosed extends XrpcError {
  constructor(state = 'closed') {
    const message = `The community's account is ${state} on its PDS. Until it is reopened there, it can only be deleted here`
    super(409, 'AccountClosed', message, { reason: 'community_account_closed' })
  }
}

/** The database has a community whose profile was deleted on the PDS, as happens after a restore. */
export class ProfileDeleted extends XrpcError {
  constructor() {
    const message =
      "The community's profile has been deleted on its PDS, so the community can only be deleted here too"
    super(404, 'NotFound', message)
  }
}

/** Returns the PDS's answer if the error means that the PDS understood a call and refused it. */
export function getRefusal(error: unknown): FetchError | undefined {
  const answer = error instanceof PdsError ? error.answer : undefined
  return REFUSAL_STATUSES.includes(answer?.status ?? 0) ? answer : undefined
}

/** Returns how long our caller should wait after a PDS's 429: from a second up to a day. */
function getWaitSeconds({ retryAt }: FetchError): number {
  if (retryAt === undefined) return DEFAULT_WAIT_SECONDS
  const seconds = Math.ceil((retryAt - Date.now()) / 1000)
  return Math.min(Math.max(1, seconds), MAX_WAIT_SECONDS)
}
