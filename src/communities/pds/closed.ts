import { XrpcError } from '../../errors.js'
import type { PdsClient } from './client.js'
import { refusalIn } from './errors.js'

const STATES = new Map([
  ['deactivated', 'deactivated'],
  ['suspended', 'suspended'],
  ['takendown', 'taken down'],
  ['deleted', 'deleted'],
])

/** The community's account is not active on the PDS, so trying again does not help. */
export class AccountClosed extends XrpcError {
  constructor(state = 'closed') {
    const message = `The community's account is ${state} on its PDS, so it can only be deleted here`
    super(409, 'AccountClosed', message, { reason: 'community_account_closed' })
  }
}

/** How the account is closed, if that is behind the failure. Each call words its refusal differently. */
export async function closedState(
  pds: PdsClient,
  did: string,
  failure: unknown,
): Promise<string | undefined> {
  if (!refusalIn(failure)) return undefined
  try {
    const { active, status } = await pds.query('com.atproto.sync.getRepoStatus', { did })
    return active === false ? (STATES.get(String(status)) ?? 'closed') : undefined
  } catch (error) {
    if (!refusalIn(error)) throw error
    return refusalIn(error)?.error === 'RepoNotFound' ? 'deleted' : undefined
  }
}
