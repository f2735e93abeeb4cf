import { randomBytes } from 'node:crypto'
import type { JsonObject } from '../../encoding/json.js'
import { type PdsClient, textIn } from './client.js'
import { refusalIn } from './errors.js'

export interface Session {
  did: string
  accessJwt: string
  refreshJwt: string
}

export function newPassword(): string {
  return randomBytes(24).toString('base64url')
}

export function sessionIn(output: JsonObject): Session {
  return {
    did: textIn(output, 'did'),
    accessJwt: textIn(output, 'accessJwt'),
    refreshJwt: textIn(output, 'refreshJwt'),
  }
}

export async function signIn(
  pds: PdsClient,
  identifier: string,
  password: string,
): Promise<Session> {
  return sessionIn(
    await pds.procedure('com.atproto.server.createSession', { identifier, password }),
  )
}

interface Credentials {
  password: string
  session: Session
  onRenewed(session: Session): Promise<void>
}

/** A community's signed-in account. A PDS limits sign-ins, so one session is kept and renewed. */
export class Account {
  readonly pds: PdsClient
  readonly #credentials: Credentials

  constructor(pds: PdsClient, credentials: Credentials) {
    this.pds = pds
    this.#credentials = credentials
  }

  get did(): string {
    return this.#credentials.session.did
  }

  async authorized<T>(call: (authorization: string) => Promise<T>): Promise<T> {
    const credentials = this.#credentials
    try {
      return await call(`Bearer ${credentials.session.accessJwt}`)
    } catch (error) {
      if (!isAboutToken(error)) throw error
    }
    credentials.session = await this.#renew()
    await credentials.onRenewed(credentials.session)
    return call(`Bearer ${credentials.session.accessJwt}`)
  }

  async #renew(): Promise<Session> {
    const { password, session } = this.#credentials
    try {
      const refresh = `Bearer ${session.refreshJwt}`
      return sessionIn(
        await this.pds.procedure('com.atproto.server.refreshSession', undefined, refresh),
      )
    } catch (error) {
      if (!refusalIn(error)) throw error
      return signIn(this.pds, session.did, password)
    }
  }
}

/** A closed account gets a 401 too, such as `AccountDeactivated`, and no new token mends that. */
function isAboutToken(error: unknown): boolean {
  const { status, error: name = '' } = refusalIn(error) ?? {}
  return name.endsWith('Token') || (status === 401 && !name.startsWith('Account'))
}
