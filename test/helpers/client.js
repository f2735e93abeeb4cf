import { readdirSync, readFileSync } from 'node:fs'
import { Agent, request } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { brotliDecompressSync, gunzipSync } from 'node:zlib'
import { Lexicons } from '@atproto/lexicon'
import { User } from './network.js'

const DECODERS = { gzip: gunzipSync, br: brotliDecompressSync }

const folder = new URL('../../lexicons/', import.meta.url)

/** The published lexicons, read anew, since a `Lexicons` changes the documents that it is given. */
export const readLexicons = () =>
  readdirSync(folder, { recursive: true })
    .filter((path) => path.endsWith('.json'))
    .map((path) => JSON.parse(readFileSync(new URL(path, folder))))

const lexicons = new Lexicons(readLexicons())
const isMethod = (nsid) => nsid && /^(query|procedure)$/.test(lexicons.get(nsid)?.defs.main?.type)

export const GET_SESSION = 'social.coves.auth.getSession'

/** `create` → `social.coves.community.create`, `revoke` → `social.coves.auth.revoke`. */
export function nsidOf(name) {
  if (name.includes('.')) return name
  return `social.coves.${['getSession', 'revoke'].includes(name) ? 'auth' : 'community'}.${name}`
}

/** Real HTTP. Every 200 from a method is checked against its lexicon. */
export class Client {
  #agent = new Agent({ keepAlive: true, maxSockets: 128 })

  constructor(t, url) {
    this.url = url
    t.teardown(() => this.#agent.destroy())
  }

  /** Sends exactly these headers. */
  async send(path, { method = 'GET', headers, body } = {}) {
    const response = await new Promise((resolve, reject) => {
      const options = { agent: this.#agent, method, headers, path }
      request(this.url, options, resolve).on('error', reject).end(body)
    })
    const bytes = await buffer(response)
    const isJson = bytes.length > 0 && response.headers['content-type']?.includes('json')
    const decode = DECODERS[response.headers['content-encoding']] ?? String
    const { statusCode: status } = response
    const output = isJson ? JSON.parse(decode(bytes)) : bytes
    const nsid = /^\/xrpc\/([^?]+)/.exec(path)?.[1]
    if (status === 200 && method !== 'HEAD' && isMethod(nsid)) {
      lexicons.assertValidXrpcOutput(nsid, output)
    }
    return { status, headers: response.headers, body: output }
  }

  /** `caller` is a token, a User (who sends a new service token), or nothing. */
  async call(name, caller, input = {}, extraHeaders = {}) {
    const nsid = nsidOf(name)
    const token = caller instanceof User ? caller.service(nsid) : caller
    const headers = { ...(token && { authorization: `Bearer ${token}` }), ...extraHeaders }
    const given = Object.entries(input).filter(([, value]) => value !== undefined)
    return lexicons.getDef(nsid).type === 'query'
      ? this.send(`/xrpc/${nsid}?${new URLSearchParams(given)}`, { headers })
      : this.send(`/xrpc/${nsid}`, {
          method: 'POST',
          headers: { 'content-type': 'application/json', ...headers },
          body: JSON.stringify(input),
        })
  }

  /** As `call`, for a step that must succeed. Returns the body. */
  async ok(name, ...rest) {
    const { status, body } = await this.call(name, ...rest)
    if (status !== 200) throw new Error(`${name} answered ${status} ${JSON.stringify(body)}`)
    return body
  }
}
