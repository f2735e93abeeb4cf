// The page at `/`, and Swagger UI's files for it.
import { hash } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { promisify } from 'node:util'
import { gzip } from 'node:zlib'
import type { FastifyReply, FastifyRequest } from 'fastify'
import Negotiator from 'negotiator'
import { type CredentialKind, SERVICE_ID } from '../../src/auth/types.js'
import type { Config } from '../../src/config.js'
import { manifest } from '../../src/manifest.js'

const fromPackage = createRequire(import.meta.url)
const { version } = fromPackage('swagger-ui-dist/package.json') as { version: string }
const loaded = new Map<string, Promise<{ plain: Buffer; zipped: Buffer }>>()

/** The URL holds the library's version, so a browser may keep the file. */
const assetUrl = (file: string): string => `/assets/${file}?v=${version}`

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
  const plain = await readFile(fromPackage.resolve(`swagger-ui-dist/${file}`))
  return { plain, zipped: await promisify(gzip)(plain) }
}

// The token stays in its field: it is stored nowhere, and sent only with a method's request.
const SCRIPT = `
SwaggerUIBundle({
  url: '/openapi.json',
  dom_id: '#methods',
  tryItOutEnabled: true,
  defaultModelsExpandDepth: -1,
  validatorUrl: null,
  // A method's name may wrap after a dot. Swagger UI allows that only at a slash.
  plugins: [{ wrapComponents: { DeepLink: (Link, { React }) => (props) => {
    const wrappable = (part) => typeof part === 'string'
      ? part.split(/(?<=[.])/).flatMap((word) => [word, React.createElement('wbr')]) : part
    return React.createElement(Link, { ...props, text: [props.text].flat().flatMap(wrappable) })
  } } }],
  requestInterceptor(request) {
    const token = document.querySelector('#token').value
      .replace(/["']/g, '').replace(/^\\s*(authorization:\\s*)?(bearer\\s+)?/i, '').replace(/\\s/g, '')
    if (token && !request.loadSpec) request.headers.Authorization = 'Bearer ' + token
    return request
  },
})
`

/** The page's own look, and a calmer Swagger UI to match. */
const STYLE = `
body { margin: 0; color: #1f2933; font: 16px/1.55 system-ui, sans-serif }
header { padding: 2.5rem 0 2rem; color: #fff; background: #12404a }
header > *, body > main { box-sizing: border-box; max-width: 64rem; margin: 0 auto; padding: 0 1.25rem }
h1 { font-size: 2.1rem }
h1 small { font-size: 1rem; font-weight: 400; opacity: .75 }
header p { margin-top: .4rem }
header a { color: inherit }
body > main { padding-bottom: 3rem }
main > h2 { margin: 2rem 0 .5rem }
main a { color: #0b6478 }
code { font: .88em ui-monospace, monospace; overflow-wrap: anywhere }
.ways { display: grid; gap: 1rem; grid-template-columns: repeat(auto-fit, minmax(16rem, 1fr)) }
.ways div { padding: 1rem; border: 1px solid #d5dde1; border-radius: 6px; font-size: .95rem }
.ways dt { font-weight: 600 }
.ways dd { margin: .3rem 0 0 }
.token { position: sticky; top: 0; z-index: 1; display: flex; gap: .75rem; align-items: center;
  padding: .6rem 0; background: #fff; font-weight: 600 }
.token input { flex: 1; min-width: 0; padding: .6rem; border: 1px solid #8797a0; border-radius: 6px;
  font: .9rem ui-monospace, monospace }
.swagger-ui .wrapper { padding: 0 }
.swagger-ui .information-container, .swagger-ui .scheme-container { display: none }
.swagger-ui .opblock-tag { padding-left: 0; font-size: 1.1rem }
.swagger-ui .opblock .opblock-summary-path { font-size: .9rem }
.swagger-ui .opblock.opblock-get .opblock-summary-method { background: #1d6fb8 }
.swagger-ui .opblock.opblock-post .opblock-summary-method { background: #1a7f55 }
.swagger-ui .opblock-summary .authorization__btn, .swagger-ui .try-out__btn.cancel { display: none }
.swagger-ui textarea { min-height: 9rem }
.swagger-ui .opblock .opblock-summary-path, .swagger-ui .opblock .opblock-summary-path * {
  word-break: normal; overflow-wrap: normal }
@media (max-width: 640px) {
  .swagger-ui .opblock-summary-control { align-items: flex-start }
  .swagger-ui .opblock .opblock-summary-method { min-width: 3rem; font-size: .75rem }
  .swagger-ui .opblock-summary .copy-to-clipboard { display: none }
  .swagger-ui .opblock-body :is(thead, .response-col_links) { display: none }
  .swagger-ui .opblock-body :is(table, tbody, tr, td:not(.response-col_links)) {
    display: block; width: auto; max-width: none }
  .swagger-ui .opblock-body table tbody tr td { padding: .25rem 0 }
  .swagger-ui .opblock-body .parameters-col_description { margin-bottom: .75rem }
  .swagger-ui .response-controls select { min-width: 11rem }
}
`

const POLICY = [
  "default-src 'none'",
  `script-src 'self' 'sha256-${hash('sha256', SCRIPT, 'base64')}'`,
  `style-src 'self' 'sha256-${hash('sha256', STYLE, 'base64')}'`,
  "img-src 'self' data: blob:",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
].join('; ')

const asHtml = (text: string): string => text.replace(/[&<>"]/g, (c) => `&#${c.charCodeAt(0)};`)

/** Lets a long name in a `<code>` wrap between its words. */
const wrappable = (html: string): string =>
  html.replace(/<code>.+?<\/code>/gs, (code) =>
    code.replace(/(?<=\w[.:])(?=\w)|(?<=\w)(?=#)/g, '<wbr>'),
  )

export function sendPage(reply: FastifyReply, config: Config): FastifyReply {
  return reply
    .type('text/html; charset=utf-8')
    .header('content-security-policy', POLICY)
    .header('referrer-policy', 'no-referrer')
    .header('x-content-type-options', 'nosniff')
    .send(wrappable(page(asHtml(config.instanceDid), config.auth.credentials)))
}

function page(did: string, accepted: CredentialKind[]): string {
  const ways: Record<CredentialKind, string> = {
    service: `<dt>Service token</dt><dd>Good for one call. Ask the user's PDS for
      <code>com.atproto.server.getServiceAuth</code>, or have it forward the call, with the header
      <code>atproto-proxy: ${did}${SERVICE_ID}</code></dd>`,
    session: `<dt>Session token</dt><dd>Send the <code>accessJwt</code> from
      <code>com.atproto.server.createSession</code>. The user's PDS is asked to confirm it.</dd>`,
    oauth: `<dt>OAuth access token</dt><dd>For an issuer that publishes its keys. The reference PDS
      does not, so its OAuth clients use a service token. A bound token needs its DPoP proof.</dd>`,
  }
  const cards = Object.entries(ways).filter(([kind]) => accepted.includes(kind as CredentialKind))
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Coves AppView</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="${assetUrl('swagger-ui.css')}">
<style>${STYLE}</style>
<header>
  <h1>Coves AppView <small>${manifest.version}</small></h1>
  <p>The API of a community forum on atproto. Create, browse and subscribe to communities
    with your atproto account.</p>
  <p><code>${did}</code> · <a href="/openapi.json">OpenAPI</a></p>
</header>
<main>
  <h2>Authenticate</h2>
  <p>Browsing needs no credential. For the rest, send <code>Authorization: Bearer &lt;token&gt;</code>.</p>
  <dl class="ways">${cards.map(([, card]) => `<div>${card}</div>`).join('')}</dl>
  <h2>Try a method</h2>
  <p>Paste a token, open a method and press Execute. The call is real. Under <code>npm run dev</code>,
    <code>npm run --silent token -- alice</code> prints a token.</p>
  <label class="token">Token <input id="token" placeholder="eyJ…" autocomplete="off" spellcheck="false"></label>
  <div id="methods"><noscript>Trying a method needs JavaScript.</noscript></div>
</main>
<script src="${assetUrl('swagger-ui-bundle.js')}"></script>
<script>${SCRIPT}</script>
</html>
`
}
