import { randomBytes } from 'node:crypto'
import { invalidRequest, XrpcError } from '../../errors.js'
import { type Session, sessionIn, signIn } from './account.js'
import type { PdsClient } from './client.js'
import { PdsError, refusalIn } from './errors.js'
import type { Invites } from './invites.js'

const INACTIVE = ['RepoDeactivated', 'RepoSuspended', 'RepoTakendown']

/** Gets the account for one handle. A 400 or 409 means that the PDS will not give us that handle. */
export class SignUp {
  /** Once the PDS has been asked for an account, it may have made one, whatever we heard back. */
  hasAsked = false
  readonly #pds: PdsClient
  readonly #invites: Invites

  constructor(pds: PdsClient, invites: Invites) {
    this.#pds = pds
    this.#invites = invites
  }

  async run(handle: string, password: string, creator: string): Promise<Session> {
    const domain = handle.slice(handle.indexOf('.') + 1)
    const server = await this.#pds.query('com.atproto.server.describeServer')
    // The PDS goes by the first of its domains that fits.
    const domains = [server.availableUserDomains].flat().map(String)
    if (domains.find((suffix) => handle.endsWith(suffix)) !== `.${domain}`) {
      throw new PdsError(`the PDS gives no handles directly under INSTANCE_DOMAIN (${domain})`)
    }

    // A taken handle may be ours, from an attempt whose answer was lost.
    if (await this.#isTaken(handle)) {
      return signIn(this.#pds, handle, password).catch((error) => {
        throw refusalIn(error) ? notAvailable() : error
      })
    }

    // Random, so that nobody can block a name by registering its address first.
    const email = `community+${randomBytes(8).toString('hex')}@${domain}`
    const ask = (inviteCode?: string) => {
      this.hasAsked = true
      const input = { handle, email, password, inviteCode }
      return this.#pds
        .procedure('com.atproto.server.createAccount', input)
        .then(sessionIn, (error) => Promise.reject(explained(error)))
    }
    return server.inviteCodeRequired
      ? this.#invites.use(this.#pds, { handle, creator }, ask)
      : ask()
  }

  /** createAccount cannot tell us: it answers 500 for the handle of an inactive account. */
  async #isTaken(handle: string): Promise<boolean> {
    try {
      await this.#pds.query('com.atproto.repo.describeRepo', { repo: handle })
      return true
    } catch (error) {
      const refusal = refusalIn(error)
      if (!refusal) throw error
      return INACTIVE.includes(refusal.error)
    }
  }
}

/** Turns a refusal of the handle into one of the name. */
function explained(error: unknown): unknown {
  const refusal = refusalIn(error)
  if (refusal?.error === 'HandleNotAvailable') return notAvailable()
  if (refusal?.error !== 'InvalidHandle') return error
  return invalidRequest(
    /too long/i.test(refusal.message)
      ? "name is too long for this server's PDS; the usual limit is 16 characters"
      : "name is not one that this server's PDS allows in a handle",
  )
}

function notAvailable(): XrpcError {
  return new XrpcError(409, 'NameTaken', "This name is taken or reserved on this server's PDS")
}
