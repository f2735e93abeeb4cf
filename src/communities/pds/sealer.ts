import { compactDecrypt } from 'jose/jwe/compact/decrypt'
import { CompactEncrypt } from 'jose/jwe/compact/encrypt'
import type { PdsSettings } from '../settings.js'

const ALGORITHMS = { keyManagementAlgorithms: ['dir'], contentEncryptionAlgorithms: ['A256GCM'] }

export type Keys = Pick<PdsSettings, 'encryptionKey' | 'previousKeys'>

/** Seals secrets as JWEs. Each names its owner, so one cannot be moved to another's row. */
export class Sealer {
  readonly #keys: Keys

  constructor(keys: Keys) {
    this.#keys = keys
  }

  seal(owner: string, secret: unknown): Promise<string> {
    return new CompactEncrypt(Buffer.from(JSON.stringify(secret)))
      .setProtectedHeader({ alg: 'dir', enc: 'A256GCM', sub: owner })
      .encrypt(this.#keys.encryptionKey)
  }

  /** Undefined if no key opens it. `isOld` if only a previous key does. */
  async open<Secret>(
    owner: string,
    sealed: string,
  ): Promise<{ secret: Secret; isOld: boolean } | undefined> {
    const { encryptionKey, previousKeys } = this.#keys
    for (const key of [encryptionKey, ...previousKeys]) {
      const opened = await compactDecrypt(sealed, key, ALGORITHMS).catch(() => undefined)
      if (opened?.protectedHeader.sub !== owner) continue
      const secret = JSON.parse(Buffer.from(opened.plaintext).toString())
      return { secret, isOld: key !== encryptionKey }
    }
    return undefined
  }
}
