import {
  type LexRefVariant,
  type LexUserType,
  type LexXrpcParameters,
  type LexXrpcProcedure,
  type LexXrpcQuery,
  ValidationError,
} from '@atproto/lexicon'
import { invalidRequest, OperatorError } from '../errors.js'
import { packageRoot } from '../manifest.js'
import { fileOf, loadLexicons } from './load.js'

export type Method = LexXrpcQuery | LexXrpcProcedure
export type Field = LexUserType | LexRefVariant | LexXrpcParameters

export const lexicons = loadLexicons(new URL('lexicons/', packageRoot))

// A method's lexicon is looked up when its route is added. These would be missed only on a write.
for (const record of ['profile', 'subscription'])
  mainOf(`social.coves.community.${record}`, 'record')

function mainOf(nsid: string, ...types: LexUserType['type'][]): LexUserType {
  const main = lexicons.getDef(nsid)
  if (main && types.includes(main.type)) return main
  const need = `must define ${nsid} as a ${types.join(' or ')}`
  throw new OperatorError(
    `${fileOf(nsid)} ${main ? need : `is missing, or does not define ${nsid}`}`,
  )
}

export function methodOf(nsid: string): Method {
  return mainOf(nsid, 'query', 'procedure') as Method
}

export function isMethod(nsid: unknown): nsid is string {
  const type = typeof nsid === 'string' ? lexicons.get(nsid)?.defs.main?.type : undefined
  return type === 'query' || type === 'procedure'
}

export function verbOf(nsid: string): 'GET' | 'POST' {
  return methodOf(nsid).type === 'query' ? 'GET' : 'POST'
}

export function resolve(field: Field): Field {
  return field.type === 'ref' ? lexicons.getDefOrThrow(field.ref) : field
}

/** A query's parameters, or a procedure's body. */
export function inputOf(method: Method) {
  const declared = method.type === 'query' ? method.parameters : method.input?.schema
  const schema = declared && resolve(declared)
  return schema && 'properties' in schema ? schema : undefined
}

/** Turns the validator's complaint into a 400 whose message starts with the field. */
export function validating<T>(validate: () => T): T {
  try {
    return validate()
  } catch (error) {
    if (!(error instanceof ValidationError)) throw error
    throw invalidRequest(
      error.message
        .replace(/^\w+ must have the property "(.+)"$/, '$1 is required')
        .replace(/^(Input|Object)\//, ''),
    )
  }
}
