// The server's errors for a request that the client must correct.
import { XrpcError } from './lib/errors.js'

/** Creates the 400 for input that the client must correct. */
export function createInvalidRequestError(message: string): XrpcError {
  return new XrpcError(400, 'InvalidRequest', message)
}

/** Creates the 415 for a request body that is not plain JSON. */
export function createMediaTypeError(): XrpcError {
  const message = 'The body must be application/json, in UTF-8 and not compressed'
  return new XrpcError(415, 'UnsupportedMediaType', message)
}
