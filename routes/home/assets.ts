import { readFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { promisify } from 'node:util'
import { gzip } from 'node:zlib'
import type { FastifyReply, FastifyRequest } from 'fastify'
import Negotiator from 'negotiator'

const require = createRequire(import.meta.url)
const { version } = require('swagger-ui-dist/package.json') as { version: string }
const loaded = new Map<string, Promise<{ plain: Buffer; zipped: Buffer }>>()

/** The URL holds the library's version, so a browser may keep the file. */
export const assetUrl = (file: string): string => `/assets/${file}?v=${version}`

/** Sends one of Swagger UI's files, which is read and compressed once. */
export async function sendAsset(request: FastifyRequest, reply: FastifyReply, file: string) {
  const loading = loaded.get(file) ?? load(file)
  loaded.set(file, loading)
  const { plain, zipped } = await loading
  const zips = new Negotiator(request).encoding(['gzip', 'identity']) === 'gzip'
  if (zips) reply.header('content-encoding', 'gzip')
  return reply
    .type(`text/${file.endsWith('.css') ? 'css' : 'javascript'}; charset=utf-8`)
    .header('cache-control', 'public, max-age=31536000, immutable')
    .header('vary', 'Accept-Encoding')
    .header('x-content-type-options', 'nosniff')
    .send(zips ? zipped : plain)
}

async function load(file: string) {
  const plain = await readFile(require.resolve(`swagger-ui-dist/${file}`))
  return { plain, zipped: await promisify(gzip)(plain) }
}
