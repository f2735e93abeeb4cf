import type { FastifyContextConfig, FastifyReply, FastifyRequest } from 'fastify'
import fp from 'fastify-plugin'
import type { Auth } from '../src/auth/types.js'
import { methodOf, verbOf } from '../src/lexicons/index.js'
import { inputReader, nearMissFinder } from '../src/lexicons/input.js'
import type { ServedMethod } from '../src/lexicons/openapi.js'
import { isObject, type JsonObject } from '../src/lib/json.js'

type Handler<Input, Request> = (input: Input, request: Request, reply: FastifyReply) => unknown

type SignedInRequest = FastifyRequest & { userDid: string; auth: Auth }

type Method<Input> = Pick<FastifyContextConfig, 'needsScope' | 'rateLimit'> & {
  bodyLimit?: number
} & (
    | { auth: 'required'; handler: Handler<Input, SignedInRequest> }
    | { auth: 'optional' | 'none'; handler: Handler<Input, FastifyRequest> }
  )

declare module 'fastify' {
  interface FastifyInstance {
    /** Adds a method. Its lexicon gives the verb, and checks the input that the handler gets. */
    xrpc<Input = undefined>(nsid: string, method: Method<Input>): void
    xrpcMethods: ServedMethod[]
  }
}

export default fp(async (app) => {
  app.decorate('xrpcMethods', [])

  app.decorate('xrpc', <Input>(nsid: string, { handler, bodyLimit, ...config }: Method<Input>) => {
    const verb = verbOf(nsid)
    const read = inputReader(nsid)
    const findNearMisses = nearMissFinder(nsid)
    app.route({
      method: verb,
      url: `/xrpc/${nsid}`,
      bodyLimit,
      config: { nsid, rateLimit: verb === 'GET' ? 'reads' : 'writes', ...config },
      handler(request, reply) {
        const source = (verb === 'GET' ? request.query : (request.body ?? {})) as JsonObject
        const output = handler(read(source) as Input, request as SignedInRequest, reply)
        const warnings = verb === 'GET' ? [] : findNearMisses(source)
        if (warnings.length === 0) return output
        return Promise.resolve(output).then((body) =>
          isObject(body) ? { ...body, warnings } : body,
        )
      },
    })
    const { description } = methodOf(nsid)
    app.xrpcMethods.push({ id: nsid, verb, auth: config.auth, description })
  })
})
