import { hash } from 'node:crypto'
import type { FastifyReply } from 'fastify'
import { type CredentialKind, SERVICE_ID } from '../../src/auth/types.js'
import type { Config } from '../../src/config.js'
import { manifest } from '../../src/manifest.js'
import { assetUrl } from './assets.js'
import { STYLE } from './style.js'

// The token stays in its field: it is stored nowhere, and sent only with a method's request.
const SCRIPT = `
SwaggerUIBundle({
  url: '/openapi.json',
  dom_id: '#methods',
  tryItOutEnabled: true,
  defaultModelsExpandDepth: -1,
  validatorUrl: null,
  requestInterceptor(request) {
    const token = document.querySelector('#token').value
      .replace(/["']/g, '').replace(/^\\s*(authorization:\\s*)?(bearer\\s+)?/i, '').replace(/\\s/g, '')
    if (token && !request.loadSpec) request.headers.Authorization = 'Bearer ' + token
    return request
  },
})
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

export function sendPage(reply: FastifyReply, config: Config): FastifyReply {
  return reply
    .type('text/html; charset=utf-8')
    .header('content-security-policy', POLICY)
    .header('referrer-policy', 'no-referrer')
    .header('x-content-type-options', 'nosniff')
    .send(page(asHtml(config.instanceDid), config.auth.credentials))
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
