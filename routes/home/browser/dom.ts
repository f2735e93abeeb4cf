// The parts of the browser's API that the page uses. They are declared here because TypeScript's
// own DOM library would add `window` and `document` to all of the server's source as well.

export interface Element {
  className: string
  textContent: string | null
  value: string
  readonly dataset: Record<string, string | undefined>
  addEventListener(type: string, listener: () => void): void
  replaceChildren(...children: (Element | string)[]): void
  setAttribute(name: string, value: string): void
}

declare const document: {
  createElement(tag: string): Element
  querySelector(selector: string): Element | null
  querySelectorAll(selector: string): Iterable<Element>
}

/** Returns the first element that matches the selector. Throws if there is none. */
export function getElement(selector: string): Element {
  const element = document.querySelector(selector)
  if (!element) throw new Error(`The page has no ${selector}`)
  return element
}

export function findElements(selector: string): Element[] {
  return [...document.querySelectorAll(selector)]
}

/**
 * Creates an element with these children. String children become text nodes, so untrusted text,
 * such as a token's claims, is never parsed as HTML.
 */
export function createElement(
  tag: string,
  className: string,
  ...children: (Element | string)[]
): Element {
  const element = document.createElement(tag)
  element.className = className
  element.replaceChildren(...children)
  return element
}
