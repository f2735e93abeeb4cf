// Shows the details of the token that a visitor pastes into the home page, and which checks it
// passes. The results appear below the token's input field, and in each expanded Swagger UI method.
import {
  type Check,
  checkLxmOrScopeCoversMethod,
  KIND_NAMES,
  runMethodIndependentTokenChecks,
  type Service,
} from './checks.js'
import { createElement, type Element, findElements, getElement } from './dom.js'
import {
  decodeToken,
  extractTokenFromPastedText,
  formatClaimForDisplay,
  type Token,
} from './token.js'

const OUTCOME_LABELS = { passed: 'Passed', failed: 'Failed', unknown: 'Unknown' }

const KIND_NOTES = {
  service:
    'A service token works once: a POST uses it up. A GET can be repeated until the token expires.',
  session: "The server will ask the user's PDS to confirm this token.",
  oauth: "The server will verify this token with its issuer's published keys.",
}

const ALREADY_USED: Check = {
  name: 'Single use',
  outcome: 'failed',
  finding: 'This page has already sent it with a POST.',
  fix: 'Get a new service token for each POST.',
}

/**
 * The part of the home page that decodes the token that a visitor pastes, and shows which checks
 * the token passes. The token is kept only in memory.
 */
export class TokenPanel {
  readonly #service: Service
  /**
   * The server's time minus the browser's time. It is used to check a token's expiry by the
   * server's clock, in case the browser's clock is wrong.
   */
  readonly #clockOffsetMs: number
  readonly #field = getElement('#token')
  /**
   * The data that each element currently displays, as JSON. It is used to skip needless redraws.
   */
  readonly #shown = new WeakMap<Element, string>()
  #lastPostedToken: string | undefined

  constructor(service: Service, serverTimeMs: number) {
    this.#service = service
    this.#clockOffsetMs = serverTimeMs - Date.now()
    this.#field.addEventListener('input', () => this.recheckTokenAndRedrawPanel())
    setInterval(() => this.recheckTokenAndRedrawPanel(), 1000)
    this.recheckTokenAndRedrawPanel()
  }

  /** The token that the visitor has pasted into the input field, or an empty string if none. */
  get token(): string {
    return extractTokenFromPastedText(this.#field.value)
  }

  /**
   * Records that the server accepted this token for a POST. A service token is valid for only one
   * POST, so the page then shows such a token as already used.
   */
  markTokenAsUsed(token: string): void {
    this.#lastPostedToken = token
    this.recheckTokenAndRedrawPanel()
  }

  /**
   * Checks the pasted token again, and redraws the parts of the page whose results have changed.
   */
  recheckTokenAndRedrawPanel(): void {
    const text = this.token
    const token = decodeToken(text)
    const now = (Date.now() + this.#clockOffsetMs) / 1000
    const checks = text ? runMethodIndependentTokenChecks(token, this.#service, now) : []
    const isSingleUse = token?.kind === 'service' && !this.#service.skipVerify
    if (isSingleUse && text === this.#lastPostedToken) checks.push(ALREADY_USED)

    getElement('#countdown').textContent = describeExpiry(token?.claims.exp, now)
    const verdict = text && summarizeChecks(token, checks)
    this.#redrawIfChanged(getElement('#verdict'), verdict, () => [verdict])
    this.#redrawIfChanged(getElement('#explanation'), [text, checks], () =>
      text ? [...this.#renderTokenDetails(token), renderCheckResults(checks)] : [],
    )
    for (const element of findElements('.method-checks')) {
      const shown = text
        ? this.#listChecksToShowForMethod(token, checks, element.dataset.method)
        : []
      this.#redrawIfChanged(element, shown, () =>
        shown.length > 0 ? [renderCheckResults(shown)] : [],
      )
    }
  }

  /**
   * Returns the results of token checks to show beside one XRPC method. The `checks` parameter
   * holds the results that apply to every method, and only its failures are included. They are
   * followed by the result of checking whether the token may call this method, if the token is
   * limited to certain methods.
   */
  #listChecksToShowForMethod(
    token: Token | undefined,
    checks: Check[],
    id: string | undefined,
  ): Check[] {
    const method = this.#service.methods.find((method) => method.id === id)
    const own = token && method && checkLxmOrScopeCoversMethod(token, this.#service, method)
    const failures = checks.filter(
      ({ name, outcome }) => outcome === 'failed' && name !== own?.name,
    )
    return own ? [...failures, own] : failures
  }

  #renderTokenDetails(token: Token | undefined): Element[] {
    if (!token) return []
    const { kind, caller, claims } = token
    const facts = {
      Kind: kind ? KIND_NAMES[kind] : 'Unknown',
      Caller: caller ?? 'Unknown',
      ...(kind === 'oauth' && {
        Issuer: formatClaimForDisplay(claims.iss),
        Scope: formatClaimForDisplay(claims.scope ?? claims.scp),
      }),
    }
    const rows = Object.entries(facts).flatMap(([name, value]) => [
      createElement('dt', '', name),
      createElement('dd', '', ...insertWordBreaks(value)),
    ])
    let note = kind ? KIND_NOTES[kind] : ''
    if (this.#service.skipVerify) note = 'This server is in parse-only mode, and verifies no token.'
    return [createElement('dl', 'facts', ...rows), createElement('p', '', note)]
  }

  /**
   * Replaces an element's children, but only if the data to display has changed since the last call
   * for that element. A needless redraw would clear the user's text selection, and make screen
   * readers repeat the text.
   */
  #redrawIfChanged(
    element: Element,
    data: unknown,
    createChildren: () => (Element | string)[],
  ): void {
    const json = JSON.stringify(data)
    if (this.#shown.get(element) === json) return
    this.#shown.set(element, json)
    element.replaceChildren(...createChildren())
  }
}

function summarizeChecks(token: Token | undefined, checks: Check[]): string {
  const kind = token?.kind ? KIND_NAMES[token.kind] : 'Unknown token'
  const failed = checks.filter(({ outcome }) => outcome === 'failed').map(({ name }) => name)
  return failed.length > 0 ? `${kind}. Failed: ${failed.join(', ')}.` : `${kind}. No fault found.`
}

function renderCheckResults(checks: Check[]): Element {
  const items = checks.map(({ name, outcome, finding, fix }) => {
    const text = [createElement('b', '', `${name}. `), ...insertWordBreaks(finding)]
    if (fix) text.push(createElement('span', 'fix', ...insertWordBreaks(`Fix: ${fix}`)))
    const label = createElement('span', 'outcome', OUTCOME_LABELS[outcome])
    return createElement('li', outcome, label, createElement('span', '', ...text))
  })
  return createElement('ul', 'checks', ...items)
}

/**
 * Splits a text and inserts `<wbr>` elements, so that long identifiers such as DIDs can wrap at
 * their punctuation on a narrow screen.
 */
function insertWordBreaks(text: string): (Element | string)[] {
  return text.split(/(?<=\w[.:=])(?=\w)|(?=#)/).flatMap((part) => [part, createElement('wbr', '')])
}

function describeExpiry(exp: unknown, now: number): string {
  if (typeof exp !== 'number') return ''
  const duration = formatDuration(Math.floor(Math.abs(exp - now)))
  return exp > now ? `Expires in ${duration}.` : `Expired ${duration} ago.`
}

function formatDuration(seconds: number): string {
  const minutes = Math.floor(seconds / 60)
  const hours = Math.floor(minutes / 60)
  if (hours >= 48) return `${Math.floor(hours / 24)} days`
  if (hours > 0) return `${hours} h ${minutes % 60} min`
  return minutes > 0 ? `${minutes} min ${seconds % 60} s` : `${seconds} s`
}
