import { XrpcError } from '../../lib/errors.js'

/**
 * Creates the 409 for a name that is in use. If the community is the caller's own, the message says
 * so, because a client that repeats a `create` after a timeout gets this answer.
 */
export function createNameTakenError({ isOwn = false } = {}): XrpcError {
  const message = isOwn
    ? 'You have already created a community with this name'
    : 'A community with this name already exists'
  return new XrpcError(409, 'NameTaken', message)
}
