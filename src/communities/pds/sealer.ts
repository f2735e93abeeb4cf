import { compactDecrypt } from 'jose/jwe/compact/decrypt'
import { CompactEncrypt } from 'jose/jwe/compact/encrypt'
import { PdsError } from './client.js'

/** Seals secrets as JWEs. Each names its owner, so one cannot be moved to another's row. */
export class Sealer {
  readonly #key: Uint8Array

  constructor(key: Uint8Array) {
    this.#key = key
  }

  seal(owner: string, secret: unknown): Promise<string> {
    return new CompactEncrypt(Buffer.from(JSON.stringify(secret)))
      .setProtectedHeader({ alg: 'dir', enc: 'A256GCM', sub: owner })
      .encrypt(this.#key)
  }

  async open<Secret>(owner: string, sealed: string): Promise<Secret> {
    const algorithms = {
      keyManagementAlgorithms: ['dir'],
      contentEncryptionAlgorithms: ['A256GCM'],
    }
    const opened = await compactDecrypt(sealed, this.#key, algorithms).catch(() => undefined)
    if (opened?.protectedHeader.sub !== owner) {
      throw new PdsError(`ENCRYPTION_KEY does not open the credentials of ${owner}`)
    }
    return JSON.parse(Buffer.from(opened.plaintext).toString())
  }
}
