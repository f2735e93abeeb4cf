/** The page's own look, and a calmer Swagger UI to match. */
export const STYLE = `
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
`
