import * as community from '#src/commands/community.js'
import { erase } from '#src/commands/erase.js'
import { rotateKey } from '#src/commands/rotate-key.js'
import { loadConfig } from '#src/config.js'
import { OperatorError } from '#src/lib/errors.js'

const COMMANDS = {
  list: (config, _flag, creator) => community.list(config, creator),
  takedown: community.takeDown,
  restore: community.restore,
  adopt: community.adopt,
  transfer: community.transfer,
  delete: (config, reference) => community.remove(config, reference, { yes: true }),
  erase: (config, did) => erase(config, did, { yes: true }),
  'rotate-key': (config, flag) => rotateKey(config, { lost: flag === '--lost', yes: true }),
}

/** Runs a subcommand of `community`, or `erase` or `rotate-key`, in this process, as `cli` would. */
export async function runCommand(env, name, ...args) {
  const result = { code: 0, stdout: '', stderr: '' }
  const { log, error } = console
  const collect = (stream) => (line) => {
    result[stream] += `${line}\n`
  }
  Object.assign(console, { log: collect('stdout'), error: collect('stderr') })
  try {
    await COMMANDS[name](loadConfig(env), ...args)
  } catch (failure) {
    if (!(failure instanceof OperatorError)) throw failure
    console.error(failure.message)
    result.code = 1
  } finally {
    Object.assign(console, { log, error })
  }
  return result
}
