import { documentChanged } from '../database/auth-store/changes.js'
import { rootCause } from '../errors.js'
import { Accounts, type Notice } from './accounts.js'
import type { Authority } from './authority.js'
import type { Change, Context } from './context.js'
import type { StreamEvent } from './events.js'
import type { Journal } from './journal.js'
import { Lanes } from './lanes.js'
import type { Records } from './records.js'
import { requestRereads } from './rereads/queue.js'

interface DispatcherParts {
  journal: Journal
  records: Records
  authority: Authority
  /** An event's work has ended. With an error, it could not even be put off. */
  settled(error?: unknown): void
}

/**
 * Sees each event through to a write. An account has two lanes: its commits wait for its account
 * and identity events, but those never wait for a commit.
 */
export class Dispatcher {
  readonly #context: Context
  readonly #parts: DispatcherParts
  readonly #accounts: Accounts
  readonly #notices: Lanes
  readonly #commits: Lanes
  /** How many commits of each account are not yet durable. Such an account counts as met. */
  readonly #unwritten = new Map<string, number>()

  constructor(context: Context, parts: DispatcherParts) {
    this.#context = context
    this.#parts = parts
    this.#accounts = new Accounts(context, parts.authority, (change) =>
      parts.journal.write({ change }),
    )
    this.#notices = new Lanes(context.signal)
    this.#commits = new Lanes(context.signal)
  }

  accept(event: StreamEvent, bytes = 0): void {
    const { did } = event
    if (event.kind !== 'commit') {
      this.#acceptNotice(event, bytes)
      return
    }
    this.#count(did, +1)
    this.#run(this.#commits, event, bytes, () => this.#parts.records.ofCommit(event)).then(() =>
      this.#count(did, -1),
    )
  }

  async secondLook(): Promise<void> {
    for (const event of await this.#accounts.secondLook()) this.accept(event)
  }

  /** For when there has been no room for more events for this long. */
  shed(stalledMs: number): void {
    for (const lanes of [this.#notices, this.#commits]) lanes.shed(stalledMs)
  }

  #acceptNotice(event: Notice, bytes: number): void {
    const { did } = event
    const { records } = this.#parts
    const isWriting = this.#unwritten.has(did)
    let hasProfile = false
    this.#run(this.#notices, event, bytes, async () => {
      const met = await this.#accounts.met(did)
      hasProfile = met?.hasProfile ?? false
      return this.#accounts.changeOf(event, isWriting || met !== undefined)
    })
    if (event.kind !== 'identity') return
    this.#run(this.#commits, event, 0, async () => {
      records.handles.forget(did)
      return isWriting || hasProfile ? records.ofIdentity(did) : null
    })
  }

  async #run(
    lanes: Lanes,
    { kind, did, position, time }: StreamEvent,
    bytes: number,
    prepare: () => Promise<Change | null>,
  ): Promise<void> {
    const { journal, settled } = this.#parts
    const entry = journal.open({ position: position - 1, time }, bytes)
    const notices = lanes === this.#commits && this.#notices.idle(did)
    const change = await lanes.run(did, notices ? () => notices.then(prepare) : prepare)
    // An event that cannot be seen through is made good by reading the repository later.
    const later: Change = async (db) => {
      if (kind === 'identity') await documentChanged(db, did)
      return requestRereads(db, 'stream', [did], 1000)
    }
    const putOff = () => journal.write({ did, entry, change: later })
    try {
      if (change === null) journal.close(entry)
      else if (change === undefined) await putOff()
      else {
        await journal.write({ did, entry, change }).catch((error) => {
          this.#context.signal.throwIfAborted()
          this.#context.report.log.warn({ did, detail: rootCause(error) }, 'a change failed')
          return putOff()
        })
      }
      settled()
    } catch (error) {
      settled(error)
    }
  }

  #count(did: string, change: 1 | -1): void {
    const count = (this.#unwritten.get(did) ?? 0) + change
    if (count > 0) this.#unwritten.set(did, count)
    else this.#unwritten.delete(did)
  }
}
