/**
 * The home page's CSS. It also simplifies the embedded Swagger UI, and fits it to a phone's screen.
 */
export const STYLE = `
html { scroll-padding-top: 8rem }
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
.token { position: sticky; top: 0; z-index: 1; padding: .6rem 0 .3rem; background: #fff }
.token label { display: flex; gap: .75rem; align-items: center; font-weight: 600 }
.token input { flex: 1; min-width: 0; padding: .6rem; border: 1px solid #8797a0; border-radius: 6px;
  font: .9rem ui-monospace, monospace }
.token p { margin: .3rem 0 0; font-size: .9rem }
#countdown { font-variant-numeric: tabular-nums; white-space: nowrap }
#explanation:not(:empty) { padding: 1rem; border: 1px solid #d5dde1; border-radius: 6px; font-size: .95rem }
.facts { display: grid; grid-template-columns: 4.5rem 1fr; gap: .15rem .6rem; margin: 0 }
.facts dt { font-weight: 600 }
.facts dd { margin: 0; overflow-wrap: anywhere }
.checks { margin: 0; padding: 0; list-style: none; font: .95rem/1.5 system-ui, sans-serif; color: #1f2933 }
.checks li { display: grid; grid-template-columns: 4.5rem 1fr; gap: .6rem; padding: .2rem 0; overflow-wrap: anywhere }
.checks .outcome { align-self: start; border-radius: 4px; font-size: .8rem; font-weight: 600; line-height: 1.8;
  text-align: center }
.checks .passed .outcome { color: #14613f; background: #dcf3e6 }
.checks .failed .outcome { color: #fff; background: #b3261e }
.checks .unknown .outcome { color: #5c4400; background: #fdf0c4 }
.checks .fix { display: block; color: #8c1d18 }
.method-checks .checks, .throwaway { margin: 0 20px .5rem }
.throwaway { font: .95rem/1.5 system-ui, sans-serif }
.swagger-ui .throwaway .btn { display: block; margin: .5rem 0; background: #fff }
.throwaway output { overflow-wrap: anywhere }
.execute-guard { display: contents }
:focus-visible, .swagger-ui :is(button, textarea, select, input):focus-visible {
  outline: 2px solid #0b6478; outline-offset: 2px }
header :focus-visible { outline-color: #fff }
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
