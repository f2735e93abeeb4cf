// The scripts and styles of the page at `/`: Swagger UI's files, and our own compiled scripts.
import { readFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import type { FastifyReply } from 'fastify'
import { negotiateEncodingAndCompress } from '../../plugins/json-reply.js'

const SWAGGER_FILES = ['swagger-ui-bundle.js', 'swagger-ui.css']
const OWN_FILES = ['main.js', 'checks.js', 'dom.js', 'token.js', 'token-panel.js']

/** The names of the files that are served under `/assets/`. */
export const ASSETS = [...SWAGGER_FILES, ...OWN_FILES]

const require = createRequire(import.meta.url)
const contents = new Map<string, Promise<Buffer>>()

/**
 * Returns the URL of a Swagger UI file. The URL includes Swagger UI's version, so that browsers can
 * cache the file indefinitely and still get the new file after an upgrade.
 */
export function buildSwaggerAssetUrl(file: string): string {
  return `/assets/${file}?v=${require('swagger-ui-dist/package.json').version}`
}

/**
 * Sets the response headers for a script or stylesheet of the home page, and returns the bytes to
 * send. Each file is read from disk once, and then kept in memory.
 */
export async function loadAssetAndSetHeaders(reply: FastifyReply, file: string): Promise<Buffer> {
  const isSwagger = SWAGGER_FILES.includes(file)
  const path = isSwagger ? `swagger-ui-dist/${file}` : `./browser/${file}`
  const reading = contents.get(file) ?? readFile(require.resolve(path))
  contents.set(file, reading)
  const bytes = await reading
  reply
    .type(`text/${file.endsWith('.css') ? 'css' : 'javascript'}; charset=utf-8`)
    .header('cache-control', isSwagger ? 'public, max-age=31536000, immutable' : 'no-cache')
    .header('vary', 'Accept-Encoding')
    .header('x-content-type-options', 'nosniff')
  return negotiateEncodingAndCompress(reply, bytes)
}
