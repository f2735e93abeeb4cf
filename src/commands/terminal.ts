import { buffer } from 'node:stream/consumers'
import { decodeText } from '../encoding/text.js'
import { OperatorError } from '../errors.js'

/** A token as people paste it: perhaps quoted, wrapped, or with its header's name and scheme. */
export async function readToken(argument: string | undefined): Promise<string> {
  const isPiped = argument === '-' || (argument === undefined && !process.stdin.isTTY)
  const text = isPiped ? await readInput() : (argument ?? '')
  const token = text
    .replace(/["']/g, '')
    .replace(/^\s*(authorization:\s*)?((bearer|dpop)\s+)?/i, '')
    .replace(/\s+/g, '')
  if (!token) throw new OperatorError('give a token, as an argument or on standard input')
  return token
}

async function readInput(): Promise<string> {
  try {
    return decodeText(await buffer(process.stdin))
  } catch {
    throw new OperatorError('standard input must be text')
  }
}

/** Prints a line that may hold a stranger's text, which must not steer the terminal. */
export function print(line: string): void {
  console.log(line.replace(/[\p{Cc}\p{Cf}]/gu, '\ufffd'))
}
