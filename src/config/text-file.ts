import { readFileSync } from 'node:fs'
import { decodeText } from '../encoding/text.js'
import { OperatorError } from '../errors.js'

/** Reads a file as an editor or a shell saved it. An error begins with `label`. */
export function readTextFile(path: string, label: string): string {
  try {
    const text = decodeText(readFileSync(path))
    if (text.includes('\0')) throw new TypeError('UTF-16 with no byte-order mark')
    return text
  } catch (error) {
    const { syscall, code } = error as NodeJS.ErrnoException
    throw new OperatorError(
      `${label} ${syscall ? `cannot be read: ${code}` : 'must be UTF-8 text'}`,
    )
  }
}
