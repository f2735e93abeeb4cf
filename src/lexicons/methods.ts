// These types are kept out of index.ts, so that this package's public types do not depend on
// @atproto/lexicon. That library's type declarations compile only with `skipLibCheck`.
import type { Methods } from './types.js'

/** The NSID of a method that has a lexicon. */
export type MethodId = keyof Methods
/**
 * The type of an XRPC method's input (its query parameters or its body) after validation has filled
 * in the default values.
 */
export type Input<Id extends MethodId> = Methods[Id]['input']
/** The body of a method's successful answer. */
export type Output<Id extends MethodId> = Methods[Id]['output']
