import { randomBytes } from 'node:crypto'
import { invalidRequest, XrpcError } from '../../lib/errors.js'
import type { JsonObject } from '../../lib/json.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import {
  type PdsClient,
  PdsError,
  PdsSettingError,
  refusalIn,
  type Session,
  sessionIn,
  textIn,
} from './client.js'

const INACTIVE = ['RepoDeactivated', 'RepoSuspended', 'RepoTakendown']
const MAX_SPARE_CODES = 100

/** The address that each account made here was given. */
export const COMMUNITY_EMAIL = /^community\+[\da-f]{16}@/

interface Applicant {
  handle: string
  password: string
  creator: string
  /** Called before the PDS is asked. From then on an account may exist, whatever we hear back. */
  onAsk(): void
}

interface SpareCode {
  code: string
  /** Set if the code was sent with this handle, and no answer said whether it was used. */
  sentWith?: string
}

/** Makes accounts on PDS_URL. An invite code that made none serves the next sign-up. */
export class SignUps {
  readonly #adminPassword: string | undefined
  /** By creator, so that one person's failing sign-ups share a code. */
  readonly #queue = new KeyedQueue({ maxWaitingPerKey: 256, maxWaitMs: 30_000 })
  #spare: SpareCode[] = []

  constructor(adminPassword: string | undefined) {
    this.#adminPassword = adminPassword
  }

  /** A 400 or 409 means that the PDS will not give us that handle. */
  async run(pds: PdsClient, { handle, password, creator, onAsk }: Applicant): Promise<Session> {
    const domain = handle.slice(handle.indexOf('.') + 1)
    const server = await describeServer(pds, domain)

    // A taken handle may be ours, from an attempt whose answer was lost.
    if (await isTaken(pds, handle)) {
      return pds.signIn(handle, password).catch((error) => {
        throw refusalIn(error) ? notAvailable() : error
      })
    }

    // Random, so that nobody can block a name by registering its address first.
    const email = `community+${randomBytes(8).toString('hex')}@${domain}`
    const ask = (inviteCode?: string) => {
      onAsk()
      return pds
        .procedure('com.atproto.server.createAccount', { handle, email, password, inviteCode })
        .then(sessionIn, (error) => Promise.reject(explained(error)))
    }
    if (!server.inviteCodeRequired) return ask()
    return this.#queue.run(creator, () => this.#withCode(pds, handle, ask, this.#takeSpare(handle)))
  }

  async #withCode(
    pds: PdsClient,
    handle: string,
    ask: (code: string) => Promise<Session>,
    spare?: SpareCode,
  ): Promise<Session> {
    const code = spare?.code ?? (await this.#newCode(pds))
    try {
      return await ask(code)
    } catch (error) {
      if (refusalIn(error)?.code !== 'InvalidInviteCode') {
        const mayBeUsed = error instanceof PdsError && (error.answer?.status ?? 500) >= 500
        const kept = { code, sentWith: mayBeUsed ? handle : undefined }
        this.#spare = [...this.#spare, kept].slice(-MAX_SPARE_CODES)
      } else if (spare) return this.#withCode(pds, handle, ask)
      throw error
    }
  }

  #takeSpare(handle: string): SpareCode | undefined {
    const spare = this.#spare.findLast(({ sentWith = handle }) => sentWith === handle)
    this.#spare = this.#spare.filter((other) => other !== spare)
    return spare
  }

  async #newCode(pds: PdsClient): Promise<string> {
    const password = this.#adminPassword
    if (!password) throw new PdsSettingError('the PDS needs invite codes: set PDS_ADMIN_PASSWORD')
    const nsid = 'com.atproto.server.createInviteCode'
    return textIn(await pds.asAdmin(password, nsid, { input: { useCount: 1 } }), 'code')
  }
}

/** Throws unless the PDS gives handles directly under the domain. */
export async function describeServer(pds: PdsClient, domain: string): Promise<JsonObject> {
  const server = await pds.call('com.atproto.server.describeServer')
  // The PDS goes by the first of its domains that fits.
  const suffixes = [server.availableUserDomains].flat().map(String)
  if (suffixes.find((suffix) => `.${domain}`.endsWith(suffix)) === `.${domain}`) return server
  throw new PdsSettingError(
    `the PDS gives no handles directly under INSTANCE_DOMAIN (${domain}): add .${domain} to its PDS_SERVICE_HANDLE_DOMAINS`,
  )
}

/** createAccount cannot tell us: it answers 500 for the handle of an inactive account. */
async function isTaken(pds: PdsClient, handle: string): Promise<boolean> {
  try {
    await pds.call('com.atproto.repo.describeRepo', { params: { repo: handle } })
    return true
  } catch (error) {
    const refusal = refusalIn(error)
    if (!refusal) throw error
    return INACTIVE.includes(refusal.code ?? '')
  }
}

/** Turns a refusal of the handle into one of the name. */
function explained(error: unknown): unknown {
  const { code, said = '' } = refusalIn(error) ?? {}
  if (code === 'HandleNotAvailable') return notAvailable()
  if (code !== 'InvalidHandle') return error
  return invalidRequest(
    /too long/i.test(said)
      ? "name is too long for this server's PDS; the usual limit is 16 characters"
      : "name is not one that this server's PDS allows in a handle",
  )
}

function notAvailable(): XrpcError {
  return new XrpcError(409, 'NameTaken', "This name is taken or reserved on this server's PDS")
}
