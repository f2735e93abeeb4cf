// The `coves-auth` command: its arguments, its help and its exit code.
import type { Readable } from 'node:stream'
import { parseArgs } from 'node:util'
import { OperatorError } from '../../lib/errors.js'
import { type AuthOptions, parseAuthOptions } from '../options.js'
import { extractNsid } from '../request.js'
import { verifyTokenAndPrintChecks } from './steps.js'
import { cleanPastedToken, replaceControlCharacters } from './terminal.js'

const HELP = `Usage: coves-auth check <token> --did <did> --nsid <nsid> [options]

Runs the guard's checks on a token, as for a POST, and prints each of them. The token is not used up.
The exit code is 0 if the token is accepted, and 1 if it is not.

  <token>                  The token, or - to read it from standard input
  --did <did>              Your service's DID
  --nsid <nsid>            The method that the token is for
  --service-id <fragment>  Your service's fragment in its DID document, such as '#bsky_fg'
  --plc-url <url>          The PLC directory (default: https://plc.directory)
  --allow-private-network  Let the token lead to http and private addresses, as for a local PDS
  -h, --help               Show this text`

const FLAGS = {
  did: { type: 'string' },
  nsid: { type: 'string' },
  'service-id': { type: 'string' },
  'plc-url': { type: 'string' },
  'allow-private-network': { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
} as const

/**
 * The most that is read from standard input. A token is at most 8 KiB, and the rest is room for
 * text that is pasted along with it.
 */
const MAX_INPUT_BYTES = 64 * 1024

/** Runs the command with these arguments, and resolves to its exit code. */
export async function runTokenCheckCli(
  args: string[],
  input: Readable = process.stdin,
): Promise<0 | 1> {
  try {
    return (await parseArgsAndCheckToken(args, input)) ? 0 : 1
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error
    console.error(
      `${replaceControlCharacters(error.message)}\nRun coves-auth --help to see the usage.`,
    )
    return 1
  }
}

/**
 * Parses the command-line arguments, and checks the token that they give. Resolves to true if the
 * token is accepted, or if the arguments only ask for help.
 */
async function parseArgsAndCheckToken(args: string[], input: Readable): Promise<boolean> {
  const { values, positionals } = parseOrThrowUsageError(() =>
    parseArgs({ args, options: FLAGS, allowPositionals: true }),
  )
  if (values.help) {
    console.log(HELP)
    return true
  }

  const [command, ...words] = positionals
  const { did, nsid, 'service-id': serviceId } = values
  if (command !== 'check') throw new OperatorError('The only command is check.')
  if (!did) throw new OperatorError("Give your service's DID as --did.")
  if (!nsid || extractNsid(`/xrpc/${nsid}`) !== nsid) {
    throw new OperatorError("Give the method's name as --nsid, such as com.example.ping.")
  }
  const options: AuthOptions = {
    did,
    // The user may omit the leading #, because a shell reads an unquoted # as starting a comment.
    serviceId: serviceId?.replace(/^#?/, '#'),
    plcUrl: values['plc-url'],
    allowPrivateNetwork: values['allow-private-network'],
    cures: {
      wrong_audience:
        "Ask for a token whose aud is your service's DID. If the aud ends in your service's fragment, give that as --service-id.",
      address_forbidden:
        'Serve the URL that the token leads to by https, at a public address. For a local PDS, add --allow-private-network.',
    },
  }
  parseOrThrowUsageError(() => parseAuthOptions(options))

  const pasted = words.join(' ')
  const token = cleanPastedToken(
    pasted === '-' ? await readStreamAsTextWithSizeLimit(input) : pasted,
  )
  if (!token) throw new OperatorError('Give a token, or - and a token on standard input.')
  return verifyTokenAndPrintChecks(token, {
    options,
    chooseCall: () => ({ nsid, verb: 'POST', needsScope: true }),
  })
}

/**
 * Runs a parser, and turns the TypeError with which it rejects a value into a message for the user.
 */
function parseOrThrowUsageError<T>(parse: () => T): T {
  try {
    return parse()
  } catch (error) {
    throw error instanceof TypeError ? new OperatorError(error.message) : error
  }
}

async function readStreamAsTextWithSizeLimit(input: Readable): Promise<string> {
  let bytes = Buffer.alloc(0)
  for await (const chunk of input) {
    bytes = Buffer.concat([bytes, chunk])
    if (bytes.length > MAX_INPUT_BYTES) {
      throw new OperatorError('Standard input is too long to be a token.')
    }
  }
  // Windows PowerShell writes files as UTF-16, and such a file starts with these two bytes.
  const isUtf16 = bytes[0] === 0xff && bytes[1] === 0xfe
  return bytes.toString(isUtf16 ? 'utf16le' : 'utf8')
}
