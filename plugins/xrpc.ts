// Adds `app.xrpc`, which serves a method as its lexicon describes it.
import type { FastifyContextConfig, FastifyReply, FastifyRequest } from 'fastify'
import fp from 'fastify-plugin'
import type { Auth } from '../src/auth/types.js'
import { isJsonBody, type JsonBody } from '../src/communities/browse/json-body.js'
import { getHttpMethodForNsid, getMethodDefinition } from '../src/lexicons/index.js'
import { createXrpcInputParser } from '../src/lexicons/input.js'
import type { Input, MethodId, Output } from '../src/lexicons/methods.js'
import { createMisspelledFieldFinder } from '../src/lexicons/near-misses.js'
import type { ServedMethod } from '../src/lexicons/openapi.js'
import { isObject, type JsonObject } from '../src/lib/json.js'
import { prepareJsonReplyOrSend304 } from './json-reply.js'

/**
 * What an XRPC handler may return: the method's output as an object, the same output already
 * serialized as JSON, or the Fastify reply if the handler has sent the response itself.
 */
type Result<Id extends MethodId> = Output<Id> | JsonBody<Output<Id>> | FastifyReply

type Handler<Id extends MethodId, Request> = (
  input: Input<Id>,
  request: Request,
  reply: FastifyReply,
) => Result<Id> | Promise<Result<Id>>

type SignedInRequest = FastifyRequest & { userDid: string; auth: Auth }

type MethodOptions<Id extends MethodId> = Pick<FastifyContextConfig, 'needsScope' | 'rateLimit'> & {
  bodyLimit?: number
  /**
   * The names of the input fields that carry a file. A request that sends one of them counts as an
   * upload, and may have to wait, because only a few uploads run at once.
   */
  uploadFields?: readonly (keyof Input<Id> & string)[]
} & (
    | { auth: 'required'; handler: Handler<Id, SignedInRequest> }
    | { auth: 'optional' | 'none'; handler: Handler<Id, FastifyRequest> }
  )

declare module 'fastify' {
  interface FastifyInstance {
    /**
     * Adds the route for an XRPC method. The method's lexicon determines the HTTP verb, how the
     * input is validated, and the handler's types.
     */
    xrpc<Id extends MethodId>(nsid: Id, options: MethodOptions<Id>): void
    /** The XRPC methods that this server serves, in the order in which they were added. */
    xrpcMethods: ServedMethod[]
  }
}

export default fp(async (app) => {
  function addXrpcRoute<Id extends MethodId>(nsid: Id, options: MethodOptions<Id>): void {
    const { handler, bodyLimit, ...config } = options
    const verb = getHttpMethodForNsid(nsid)
    const isQuery = verb === 'GET'
    const readInput = createXrpcInputParser(nsid)
    const findNearMisses = createMisspelledFieldFinder(nsid)
    app.route({
      method: verb,
      url: `/xrpc/${nsid}`,
      bodyLimit,
      config: { nsid, rateLimit: isQuery ? 'reads' : 'writes', ...config },
      async handler(request, reply) {
        const source = (isQuery ? request.query : (request.body ?? {})) as JsonObject
        const input = readInput(source) as Input<Id>
        const nearMisses = isQuery ? [] : findNearMisses(source)
        const result: unknown = await handler(input, request as SignedInRequest, reply)
        if (!isObject(result)) return result
        return isJsonBody(result)
          ? prepareJsonReplyOrSend304(reply, result)
          : addWarnings(result, nearMisses)
      },
    })
    const { description } = getMethodDefinition(nsid)
    const { auth, needsScope = true } = config
    app.xrpcMethods.push({ id: nsid, verb, auth, needsScope, description })
  }

  app.decorate('xrpcMethods', [])
  app.decorate('xrpc', addXrpcRoute)
})

/**
 * Returns an XRPC method's output with the given warnings added to the end of its `warnings` list.
 */
function addWarnings(output: JsonObject, warnings: string[]): JsonObject {
  if (warnings.length === 0) return output
  const ownWarnings = Array.isArray(output.warnings) ? output.warnings : []
  return { ...output, warnings: [...ownWarnings, ...warnings] }
}
