// Shows what the pasted token is and which checks it passes, below its field and in each open method.
import { type Check, checkForMethod, checkForService, KIND_NAMES, type Service } from './checks.js'
import { createElement, type Element, findElements, getElement } from './dom.js'
import { decodeToken, extractToken, quote, type Token } from './token.js'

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

/** Explains the token in the page's field. The token is kept in memory only. */
export class TokenPanel {
  readonly #service: Service
  /** The server's clock minus the browser's, so that a wrong local clock does not change a verdict. */
  readonly #clockOffsetMs: number
  readonly #field = getElement('#token')
  /** The data that each element shows now. */
  readonly #shown = new WeakMap<Element, string>()
  #lastPostedToken: string | undefined

  constructor(service: Service, serverTimeMs: number) {
    this.#service = service
    this.#clockOffsetMs = serverTimeMs - Date.now()
    this.#field.addEventListener('input', () => this.update())
    setInterval(() => this.update(), 1000)
    this.update()
  }

  /** The pasted token, or an empty string. */
  get token(): string {
    return extractToken(this.#field.value)
  }

  /** Records that the server accepted this token for a POST, which uses up a service token. */
  markPosted(token: string): void {
    this.#lastPostedToken = token
    this.update()
  }

  /** Runs the checks again, and redraws what has changed. */
  update(): void {
    const text = this.token
    const token = decodeToken(text)
    const now = (Date.now() + this.#clockOffsetMs) / 1000
    const checks = text ? checkForService(token, this.#service, now) : []
    const isSingleUse = token?.kind === 'service' && !this.#service.skipVerify
    if (isSingleUse && text === this.#lastPostedToken) checks.push(ALREADY_USED)

    getElement('#countdown').textContent = describeExpiry(token?.claims.exp, now)
    const verdict = text && summarize(token, checks)
    this.#draw(getElement('#verdict'), verdict, () => [verdict])
    this.#draw(getElement('#explanation'), [text, checks], () =>
      text ? [...this.#createFacts(token), createCheckList(checks)] : [],
    )
    for (const element of findElements('.method-checks')) {
      const shown = text ? this.#selectForMethod(token, checks, element.dataset.method) : []
      this.#draw(element, shown, () => (shown.length > 0 ? [createCheckList(shown)] : []))
    }
  }

  /** Returns the check for one method, after any other check that would make its call fail. */
  #selectForMethod(token: Token | undefined, checks: Check[], id: string | undefined): Check[] {
    const method = this.#service.methods.find((method) => method.id === id)
    const own = token && method && checkForMethod(token, this.#service, method)
    const failures = checks.filter(
      ({ name, outcome }) => outcome === 'failed' && name !== own?.name,
    )
    return own ? [...failures, own] : failures
  }

  #createFacts(token: Token | undefined): Element[] {
    if (!token) return []
    const { kind, caller, claims } = token
    const facts = {
      Kind: kind ? KIND_NAMES[kind] : 'Unknown',
      Caller: caller ?? 'Unknown',
      ...(kind === 'oauth' && {
        Issuer: quote(claims.iss),
        Scope: quote(claims.scope ?? claims.scp),
      }),
    }
    const rows = Object.entries(facts).flatMap(([name, value]) => [
      createElement('dt', '', name),
      createElement('dd', '', ...addBreaks(value)),
    ])
    let note = kind ? KIND_NOTES[kind] : ''
    if (this.#service.skipVerify) note = 'This server is in parse-only mode, and verifies no token.'
    return [createElement('dl', 'facts', ...rows), createElement('p', '', note)]
  }

  /** Redraws an element only if its data changed, so that selected text and screen readers are left alone. */
  #draw(element: Element, data: unknown, createChildren: () => (Element | string)[]): void {
    const json = JSON.stringify(data)
    if (this.#shown.get(element) === json) return
    this.#shown.set(element, json)
    element.replaceChildren(...createChildren())
  }
}

function summarize(token: Token | undefined, checks: Check[]): string {
  const kind = token?.kind ? KIND_NAMES[token.kind] : 'Unknown token'
  const failed = checks.filter(({ outcome }) => outcome === 'failed').map(({ name }) => name)
  return failed.length > 0 ? `${kind}. Failed: ${failed.join(', ')}.` : `${kind}. No fault found.`
}

function createCheckList(checks: Check[]): Element {
  const items = checks.map(({ name, outcome, finding, fix }) => {
    const text = [createElement('b', '', `${name}. `), ...addBreaks(finding)]
    if (fix) text.push(createElement('span', 'fix', ...addBreaks(`Fix: ${fix}`)))
    const label = createElement('span', 'outcome', OUTCOME_LABELS[outcome])
    return createElement('li', outcome, label, createElement('span', '', ...text))
  })
  return createElement('ul', 'checks', ...items)
}

/** Lets the long names in a text wrap between their words, which a phone's narrow screen needs. */
function addBreaks(text: string): (Element | string)[] {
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
