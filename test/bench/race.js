import { median, send } from './load.js'
import { CONNECTIONS } from './workloads.js'

export const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 7)
const ROUND_SECONDS = 0.4

/**
 * Warms each entrant up, then lets them take turns, so that drift hits all alike. Returns their
 * median rates. `warmUp` is how many requests reach every user, and `beside` wraps each round.
 */
export async function race(entrants) {
  async function round({ server, workload, beside = (job) => job() }, count) {
    const pairs = Math.ceil(count / (2 * CONNECTIONS))
    const make = await workload(server)
    const requests = Array.from({ length: pairs * 2 * CONNECTIONS }, (_, n) => make(n))
    return beside(() => send(server.port, requests, CONNECTIONS))
  }
  const rates = []
  for (const entrant of entrants) {
    const cold = await round(entrant, entrant.warmUp ?? 2048)
    rates.push([await round(entrant, cold * 3 * ROUND_SECONDS)])
  }
  for (let i = 0; i < ROUNDS; i++) {
    for (const [index, entrant] of entrants.entries()) {
      rates[index].push(await round(entrant, rates[index].at(-1) * ROUND_SECONDS))
    }
  }
  return rates.map(([_warm, ...measured]) => median(measured))
}

export const times = (ratio) => `${ratio.toFixed(2)}×`
