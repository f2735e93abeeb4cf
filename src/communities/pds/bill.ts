import type { Limits } from '../../limits/index.js'

export type PdsLimits = Pick<Limits, 'pdsCalls' | 'uploads'>

/**
 * Charges one request's calls to PDS_URL to its caller. The PDS limits calls by address, so all
 * of this server's users share one allowance there.
 */
export class Bill {
  /** Whether the PDS was asked to make an account or to sign in, which it allows least often. */
  hasAskedForAccount = false
  readonly #limits: PdsLimits
  readonly #caller: string

  constructor(limits: PdsLimits, caller: string) {
    this.#limits = limits
    this.#caller = caller
  }

  /** Throws a 429 if the call may not be made. */
  async charge(nsid: string): Promise<void> {
    const { pdsCalls, uploads } = this.#limits
    const chargeCall = () => pdsCalls.charge(this.#caller)
    await (nsid.endsWith('.uploadBlob')
      ? uploads.chargeFor(this.#caller, chargeCall)
      : chargeCall())
    this.hasAskedForAccount ||= /\.create(Account|Session)$/.test(nsid)
  }
}
