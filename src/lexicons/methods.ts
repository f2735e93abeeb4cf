// These types are apart from index.ts, so that the package's public types do not depend on those of
// @atproto/lexicon. Its declarations compile only with `skipLibCheck`.
import type { Methods } from './types.js'

/** The NSID of a method that has a lexicon. */
export type MethodId = keyof Methods
/** A method's parameters or body after validation, which fills in the default values. */
export type Input<Id extends MethodId> = Methods[Id]['input']
/** The body of a method's successful answer. */
export type Output<Id extends MethodId> = Methods[Id]['output']
