import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { AtpAgent } from '@atproto/api'
import { scratchFolder } from '../../helpers/stores.js'

const NODE_COMPILE_CACHE = fileURLToPath(new URL('../node_modules/.cache/node', import.meta.url))
const random = (bytes) => randomBytes(bytes).toString('hex')

/** The reference PDS, with invites required, and its PLC directory. */
export class Reference {
  adminPassword = random(16)
  #child

  /** `settings` are the PDS's own `PDS_*` variables. */
  async start(t, settings) {
    this.#child = fork(new URL('servers.js', import.meta.url), {
      execPath: fileURLToPath(new URL('../node_modules/node/bin/node', import.meta.url)),
      execArgv: ['--no-deprecation'],
      env: { ADMIN_PASSWORD: this.adminPassword, NODE_COMPILE_CACHE, ...settings },
      cwd: scratchFolder(t),
    })
    const exited = once(this.#child, 'exit')
    t.teardown(() => this.#child.kill('SIGKILL') && exited)
    const failed = exited.then(() => Promise.reject(new Error('the reference PDS did not start')))
    const [urls] = await Promise.race([once(this.#child, 'message'), failed])
    Object.assign(this, urls)
    this.api = this.agent().com.atproto
    return this
  }

  agent() {
    return new AtpAgent({ service: this.url })
  }

  /** The options of a call as the PDS's administrator. */
  get asAdmin() {
    return { headers: { authorization: `Basic ${btoa(`admin:${this.adminPassword}`)}` } }
  }

  /** A new account. `token` is its session's access token. */
  async signUp(name = `user-${random(4)}`) {
    const { data } = await this.api.server.createInviteCode({ useCount: 1 }, this.asAdmin)
    const [agent, handle, password] = [this.agent(), `${name}.coves.test`, random(16)]
    const email = `${name}@coves.test`
    await agent.createAccount({ handle, email, password, inviteCode: data.code })
    await agent.login({ identifier: handle, password })
    return { agent, did: agent.did, handle, password, token: agent.session.accessJwt }
  }

  /** `{uri, cid, value}` in atproto's JSON form, or undefined. */
  async record(uri) {
    const [repo, collection, rkey] = uri.slice('at://'.length).split('/')
    const query = new URLSearchParams({ repo, collection, rkey })
    const response = await fetch(`${this.url}/xrpc/com.atproto.repo.getRecord?${query}`)
    const body = await response.json()
    if (response.ok) return body
    if (body.error === 'RecordNotFound') return undefined
    throw new Error(`getRecord answered ${JSON.stringify(body)}`)
  }

  async blob(did, { ref }) {
    return Buffer.from((await this.api.sync.getBlob({ did, cid: ref.$link })).data)
  }

  /** The DIDs of all accounts, oldest first. */
  async accounts() {
    return (await this.api.sync.listRepos({ limit: 1000 })).data.repos.map(({ did }) => did)
  }

  /** The invite codes that have made no account. */
  async spareInvites() {
    const { data } = await this.api.admin.getInviteCodes({ limit: 500 }, this.asAdmin)
    return data.codes.filter(({ uses }) => uses.length === 0).map(({ code }) => code)
  }

  /** Moves the PDS's clock forward. */
  async skipHours(hours) {
    this.#child.send({ skipMs: hours * 3_600_000 })
    await once(this.#child, 'message')
  }
}
