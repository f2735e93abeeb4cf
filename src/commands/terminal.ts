import { createInterface } from 'node:readline'
import { buffer } from 'node:stream/consumers'
import { isDid } from '@atproto/did'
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

export function readDid(text: string): string {
  const did = text.trim()
  if (!isDid(did)) throw new OperatorError('give a DID, such as did:plc:… or did:web:…')
  return did
}

async function readInput(): Promise<string> {
  try {
    return decodeText(await buffer(process.stdin))
  } catch {
    throw new OperatorError('standard input must be text')
  }
}

/** Throws unless the person at the terminal agrees. A script has no terminal, and is not asked. */
export async function confirm(question: string, { yes }: { yes?: boolean }): Promise<void> {
  if (yes || !process.stdin.isTTY) return
  // On standard error, so that it shows when the output is redirected.
  process.stderr.write(`${harmless(question)} [y/N] `)
  const lines = createInterface({ input: process.stdin })
  const { value: answer = '' } = await lines[Symbol.asyncIterator]().next()
  lines.close()
  if (!/^\s*y(es)?\s*$/i.test(answer)) throw new OperatorError('Nothing was changed.')
}

export function print(line: string): void {
  console.log(harmless(line))
}

/** A line may hold a stranger's text, which must not steer the terminal. */
function harmless(line: string): string {
  return line.replace(/[\p{Cc}\p{Cf}]/gu, '\ufffd')
}
