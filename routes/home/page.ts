// The HTML of the page at `/`. Its scripts are in the `browser` folder.
import { hash } from 'node:crypto'
import type { FastifyReply } from 'fastify'
import { type CredentialKind, SERVICE_ID } from '../../src/auth/types.js'
import type { Config } from '../../src/config.js'
import { manifest } from '../../src/manifest.js'
import { buildSwaggerAssetUrl } from './assets.js'
import type { Method, Service } from './browser/checks.js'
import { STYLE } from './style.js'

const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  `style-src 'self' 'sha256-${hash('sha256', STYLE, 'base64')}'`,
  "img-src 'self' data: blob:",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
].join('; ')

/**
 * Sends the home page. The page must not be cached, because it contains the server's current time,
 * which its script uses to tell whether a token has expired.
 */
export function sendHomePage(reply: FastifyReply, config: Config, methods: Method[]): FastifyReply {
  const { instanceDid: did, publicUrl } = config
  const { credentials, strict, skipVerify } = config.auth
  const audience = did + SERVICE_ID
  const service = { did, audience, publicUrl, credentials, strict, skipVerify, methods }
  return reply
    .type('text/html; charset=utf-8')
    .header('cache-control', 'no-store')
    .header('content-security-policy', CONTENT_SECURITY_POLICY)
    .header('referrer-policy', 'no-referrer')
    .header('x-content-type-options', 'nosniff')
    .send(addWordBreaksToCodeElements(renderHomePage(service)))
}

function renderHomePage(service: Service): string {
  const did = escapeHtml(service.did)
  const serverData = escapeHtml(JSON.stringify({ service, serverTimeMs: Date.now() }))
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Coves AppView</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="${buildSwaggerAssetUrl('swagger-ui.css')}">
<style>${STYLE}</style>
<header>
  <h1>Coves AppView <small>${manifest.version}</small></h1>
  <p>The API of a community forum on atproto. Create, browse and subscribe to communities
    with your atproto account.</p>
  <p><code>${did}</code> · <a href="/openapi.json">OpenAPI</a></p>
</header>
<main>
  <h2>Authenticate</h2>
  <p>Browsing needs no token. For the rest, send <code>Authorization: Bearer &lt;token&gt;</code>.
    Tokens come from the user's PDS, which is the server that hosts their account.</p>
  <dl class="ways">${renderAcceptedTokenKinds(service)}</dl>
  <h2>Try a method</h2>
  <p>Paste a token, open a method and press Execute. The calls are real, and the examples work from
    top to bottom. Under <code>npm run dev</code>, <code>npm run --silent token -- alice</code>
    prints a token.</p>
  <div class="token">
    <label>Token <input id="token" placeholder="eyJ…" autocomplete="off" autocapitalize="off"
      spellcheck="false" aria-describedby="verdict"></label>
    <p><span id="verdict" role="status"></span> <span id="countdown" role="timer"></span></p>
  </div>
  <section id="explanation" aria-label="Checks of the pasted value"></section>
  <p>The token is decoded in your browser, and is sent only when you call a method. This page cannot
    check its signature or its account. For those, run
    <code>coves-auth check &lt;token&gt; --did ${did} --nsid &lt;method&gt;</code>. Under
    <code>npm run dev</code>, run <code>npm run check-token -- &lt;token&gt;</code>.</p>
  <div id="methods" data-server="${serverData}"><noscript>Trying a method needs JavaScript.</noscript></div>
</main>
<script src="${buildSwaggerAssetUrl('swagger-ui-bundle.js')}"></script>
<script type="module" src="/assets/main.js"></script>
</html>
`
}

/** Renders a card for each kind of token that this server accepts. */
function renderAcceptedTokenKinds({ audience, credentials }: Service): string {
  const cards: Record<CredentialKind, string> = {
    service: `<dt>Service token</dt><dd>It is for one method, and works once. Get it from the PDS's
      <code>com.atproto.server.getServiceAuth</code>, or have the PDS forward your call, with the
      header <code>atproto-proxy: ${escapeHtml(audience)}</code></dd>`,
    session: `<dt>Session token</dt><dd>Send the <code>accessJwt</code> from
      <code>com.atproto.server.createSession</code>. This server asks the PDS to confirm it.</dd>`,
    oauth: `<dt>OAuth access token</dt><dd>Send it here only if its issuer publishes its keys. The
      reference PDS does not, so calls with its OAuth tokens must go through the PDS.</dd>`,
  }
  return Object.entries(cards)
    .filter(([kind]) => credentials.includes(kind as CredentialKind))
    .map(([, card]) => `<div>${card}</div>`)
    .join('')
}

function escapeHtml(text: string): string {
  return text.replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`)
}

/** Lets a long name in a `<code>` element wrap after a dot or a colon, and before a `#`. */
function addWordBreaksToCodeElements(html: string): string {
  return html.replace(/<code>.+?<\/code>/gs, (code) =>
    code.replace(/(?<=\w[.:])(?=\w)|(?<=\w)(?=#)/g, '<wbr>'),
  )
}
