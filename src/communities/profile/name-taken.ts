import { XrpcError } from '../../lib/errors.js'

/**
 * Creates the 409 error for a community name that is in use. `isOwn` means that the caller created
 * the existing community. The message then says so, which tells a client that retried after a
 * timeout that its first attempt succeeded.
 */
export function createNameTakenError({ isOwn = false } = {}): XrpcError {
  const message = isOwn
    ? 'You have already created a community with this name'
    : 'A community with this name already exists'
  return new XrpcError(409, 'NameTaken', message)
}
