import type { Identity } from '../identity/did-document.js'
import type { DidResolver } from '../identity/did-resolver.js'
import type { Fetch } from '../net/fetch.js'

const AT_ONCE = { directory: 64, others: 100 }

/** Undefined if the answer is a definite no. Throws if there is no answer now. */
export async function unlessRefused<T>(lookUp: () => T | Promise<T>): Promise<T | undefined> {
  try {
    return await lookUp()
  } catch (error) {
    const { problem } = error as { problem?: string }
    if (problem === 'invalid' || problem === 'forbidden') return undefined
    throw error
  }
}

export function currentIdentity(dids: DidResolver, did: string): Promise<Identity | undefined> {
  dids.forget(did)
  return unlessRefused(() => dids.resolve(did))
}

/**
 * Makes fetches wait their turn, so that a burst of events leaves room for auth's. Those to the
 * PLC directory have a line of their own, which strangers' slow hosts cannot fill.
 */
export function fewAtOnce(fetch: Fetch, plcUrl: string, signal: AbortSignal): Fetch {
  const [directory, others] = [line(AT_ONCE.directory), line(AT_ONCE.others)]
  return (url, options) =>
    (url.startsWith(`${plcUrl}/`) ? directory : others)(() => {
      signal.throwIfAborted()
      return fetch(url, options)
    })
}

export type Line = <T>(job: () => Promise<T>) => Promise<T>

/** Runs so many jobs at once, and the rest in the order in which they came. */
export function line(places: number): Line {
  let free = places
  const waiting: (() => void)[] = []
  return async (job) => {
    if (--free < 0) await new Promise<void>((resolve) => waiting.push(resolve))
    try {
      return await job()
    } finally {
      free++
      waiting.shift()?.()
    }
  }
}
