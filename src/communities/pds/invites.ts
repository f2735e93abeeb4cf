import { Turns } from '../turns.js'
import { asAdmin } from './admin.js'
import { type PdsClient, textIn } from './client.js'
import { PdsError, refusalIn } from './errors.js'

const MAX_SPARE = 100

interface Spare {
  code: string
  /** Set if the code was sent with this handle, and no answer said whether it was used. */
  sentWith?: string
}

/** Single-use invite codes. One that made no account serves the next sign-up. */
export class Invites {
  readonly #adminPassword: string | undefined
  readonly #turns = new Turns()
  #spare: Spare[] = []

  constructor(adminPassword: string | undefined) {
    this.#adminPassword = adminPassword
  }

  /** `handle` must have no account. A creator's sign-ups take turns, so that they share a code. */
  use<T>(
    pds: PdsClient,
    { handle, creator }: { handle: string; creator: string },
    signUp: (code: string) => Promise<T>,
  ): Promise<T> {
    const attempt = async (spare?: Spare): Promise<T> => {
      const code = spare?.code ?? (await this.#mint(pds))
      try {
        return await signUp(code)
      } catch (error) {
        if (refusalIn(error)?.error !== 'InvalidInviteCode') {
          const mayBeUsed = error instanceof PdsError && (error.answer?.status ?? 500) >= 500
          this.#keep({ code, sentWith: mayBeUsed ? handle : undefined })
        } else if (spare) return attempt()
        throw error
      }
    }
    return this.#turns.take(creator, () => attempt(this.#take(handle)))
  }

  #take(handle: string): Spare | undefined {
    const spare = this.#spare.findLast(({ sentWith = handle }) => sentWith === handle)
    this.#spare = this.#spare.filter((other) => other !== spare)
    return spare
  }

  #keep(spare: Spare): void {
    this.#spare = [...this.#spare, spare].slice(-MAX_SPARE)
  }

  async #mint(pds: PdsClient): Promise<string> {
    const password = this.#adminPassword
    if (!password) throw new PdsError('the PDS needs invite codes: set PDS_ADMIN_PASSWORD')
    const nsid = 'com.atproto.server.createInviteCode'
    return textIn(await asAdmin(pds, password, nsid, { useCount: 1 }), 'code')
  }
}
