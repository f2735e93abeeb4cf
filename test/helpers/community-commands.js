import * as community from '#src/commands/community.js'
import { eraseAccountData } from '#src/commands/erase.js'
import { rotateEncryptionKey } from '#src/commands/rotate-key.js'
import { loadConfig } from '#src/config.js'
import { OperatorError } from '#src/lib/errors.js'

const COMMANDS = {
  list: (config, _flag, creator) => community.printCommunityList(config, creator),
  takedown: community.takeDownCommunity,
  restore: community.liftCommunityTakedown,
  adopt: community.adoptCommunityOrResetLoginAndSync,
  transfer: community.transferCommunity,
  delete: (config, reference) => community.deleteCommunity(config, reference, { yes: true }),
  erase: (config, did) => eraseAccountData(config, did, { yes: true }),
  'rotate-key': (config, flag) =>
    rotateEncryptionKey(config, { lost: flag === '--lost', yes: true }),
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
