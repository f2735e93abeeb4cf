// Fastify and nothing else. With SAME_AS, it serves that URL's bytes from memory.
import Fastify from 'fastify'

const { HOST, PORT, SAME_AS } = process.env

const app = Fastify()
app.get('/health', () => ({}))
if (SAME_AS) {
  const { url, headers } = JSON.parse(SAME_AS)
  const bytes = Buffer.from(await (await fetch(url, { headers })).arrayBuffer())
  app.get(new URL(url).pathname, (_request, reply) => reply.type('application/json').send(bytes))
}
await app.listen({ host: HOST, port: Number(PORT) })
