import { createHmac } from 'node:crypto'

const PERIOD_MS = 120_000

/** RFC 9449 §9. A nonce is an HMAC of the time, so replicas agree and nothing is kept per client. */
export class DpopNonces {
  readonly #secret: string
  #period = Number.NaN
  #nonces: [previous: string, current: string, next: string] = ['', '', '']

  constructor(secret: string) {
    this.#secret = secret
  }

  current(): string {
    return this.#window()[1]
  }

  /** The next period's counts too: another replica's clock may be ahead. */
  accepts(nonce: unknown): boolean {
    return typeof nonce === 'string' && this.#window().includes(nonce)
  }

  #window(): [string, string, string] {
    const period = Math.floor(Date.now() / PERIOD_MS)
    if (period !== this.#period) {
      const nonce = (n: number) =>
        createHmac('sha256', this.#secret).update(String(n)).digest('base64url').slice(0, 22)
      this.#period = period
      this.#nonces = [nonce(period - 1), nonce(period), nonce(period + 1)]
    }
    return this.#nonces
  }
}
