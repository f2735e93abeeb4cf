import { Site } from '../../helpers/loopback.js'

/** A fault takes (forward, request) and returns the answer, or nothing to drop the connection. */
export const FAULTS = {
  'never reaches the PDS': () => undefined,
  'loses its answer': async (forward) => void (await forward()),
  'meets a gateway error': () => ({ status: 503, body: '<h1>Service Unavailable</h1>' }),
}
export const unreached = FAULTS['never reaches the PDS']
export const answerLost = FAULTS['loses its answer']

/** Stands between the AppView and the PDS. Methods go by the last word of their NSID. */
export class FaultProxy {
  faults = new Map()
  /** Each call that reached the PDS: `{method, status, request, body}`. */
  calls = []

  async start(t, target) {
    const site = await new Site().start(t)
    site.override = async (request, response) => {
      const method = request.path.split('.').at(-1)
      const forward = (changed) => this.#forward(target, method, { ...request, ...changed })
      const fault = this.faults.get(method)
      const answer = await (fault ? fault(forward, request) : forward())
      if (answer) response.writeHead(answer.status, answer.headers).end(answer.body)
      else response.destroy()
    }
    this.url = site.url
    return this
  }

  /** Runs the job with a fault on every call of one method. */
  async during(method, fault, job) {
    this.faults.set(method, fault)
    try {
      return await job()
    } finally {
      this.faults.delete(method)
    }
  }

  /** Stops the next call of a method, `before` or `after` the PDS. Resolves to what lets it go. */
  hold(method, when) {
    return new Promise((held) => {
      this.faults.set(method, async (forward) => {
        this.faults.delete(method)
        const answer = when === 'after' ? await forward() : undefined
        await new Promise((release) => held(release))
        return answer ?? forward()
      })
    })
  }

  /** The calls that the job causes, each as `method status`. */
  async trace(job) {
    const start = this.calls.length
    await job()
    return this.calls.slice(start).map(({ method, status }) => `${method} ${status}`)
  }

  /** The options of a call as the community that was last written to. */
  get asCommunity() {
    const { request } = this.calls.findLast(({ method }) => method === 'putRecord')
    return { headers: { authorization: request.headers.authorization } }
  }

  async #forward(target, method, request) {
    const names = ['authorization', 'content-type']
    const response = await fetch(target + request.url, {
      method: /^(get|describe|list)/.test(method) ? 'GET' : 'POST',
      headers: Object.entries(request.headers).filter(([name]) => names.includes(name)),
      body: request.body.length > 0 ? request.body : undefined,
    })
    const limits = [...response.headers].filter(([name]) => /^(ratelimit-|retry-after)/.test(name))
    const body = Buffer.from(await response.arrayBuffer())
    const answer = { status: response.status, headers: Object.fromEntries(limits), body }
    this.calls.push({ method, request, ...answer })
    return answer
  }
}
